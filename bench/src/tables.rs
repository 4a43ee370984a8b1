//! Prints the results as the Markdown tables of `docs/benchmarks.md`.

use crate::figures::{Figures, Query};

/// Each system's name in the figures, and its heading.
const SYSTEMS: [(&str, &str); 4] = [
    ("our auto", "`auto`"),
    ("bargain", "BARGAIN"),
    ("our supg", "`supg`"),
    ("supg", "SUPG's code"),
];

pub fn print(all: &[Figures], sets: &[String]) {
    let ratio = |set: &str| {
        let calls =
            |system| Figures::find(all, set, Query::Joint, system).map(|figures| figures.calls);
        Some(calls("our auto")? / calls("bargain")?)
    };
    let budget = |set: &str, query| {
        Figures::find(all, set, query, "our auto")?.budget.map(|calls| calls.to_string())
    };

    println!("\nBoth targets: mean calls (share of runs that missed a target)\n");
    table(all, sets, Query::Joint, "`auto` / BARGAIN", &|set| {
        ratio(set).map(|ratio| format!("{ratio:.2}"))
    });
    let logs: Vec<f64> = sets.iter().filter_map(|set| ratio(set)).map(f64::ln).collect();
    println!(
        "\nGeometric mean of `auto` / BARGAIN: {:.3}",
        (logs.iter().sum::<f64>() / logs.len() as f64).exp()
    );

    println!("\nPrecision under a budget: mean recall (share of runs that missed the target)\n");
    table(all, sets, Query::Precision, "Budget", &|set| budget(set, Query::Precision));
    println!("\nRecall under a budget: mean precision (share of runs that missed the target)\n");
    table(all, sets, Query::Recall, "Budget", &|set| budget(set, Query::Recall));
}

fn table(
    all: &[Figures],
    sets: &[String],
    query: Query,
    last_heading: &str,
    last_cell: &dyn Fn(&str) -> Option<String>,
) {
    let headings: Vec<&str> = SYSTEMS.iter().map(|system| system.1).chain([last_heading]).collect();
    let line = |first: &str, cells: &[String]| {
        let cells: Vec<String> = cells
            .iter()
            .zip(&headings)
            .map(|(cell, heading)| format!("{cell:>0$}", heading.len().max(12)))
            .collect();
        println!("| {first:<21} | {} |", cells.join(" | "));
    };
    line("Set", &headings.iter().map(ToString::to_string).collect::<Vec<_>>());
    line("---", &vec!["---:".to_owned(); headings.len()]);
    for set in sets {
        let cells = SYSTEMS.iter().map(|system| Figures::find(all, set, query, system.0).map(cell));
        line(
            set,
            &cells.chain([last_cell(set)]).map(Option::unwrap_or_default).collect::<Vec<_>>(),
        );
    }
}

fn cell(figures: &Figures) -> String {
    let missed = 100.0 * f64::from(figures.misses) / f64::from(figures.runs);
    match figures.query {
        Query::Joint => format!("{:.0} ({missed:.0}%)", figures.calls),
        Query::Precision => format!("{:.3} ({missed:.0}%)", figures.recall),
        Query::Recall => format!("{:.3} ({missed:.0}%)", figures.precision),
    }
}
