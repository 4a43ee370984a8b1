//! The sets that have no proxy, only columns or text.

use std::time::Instant;

use anyhow::Result;

use crate::print_table;
use crate::session::{Query, Session};

/// Each set's target, its confidence, and its features if they are not simply all its columns.
const SETS: [(&str, f64, f64, &str); 7] = [
    ("adult", 0.8, 0.8, ""),
    ("bank_additional_full", 0.8, 0.8, ""),
    ("lending_club", 0.8, 0.8, ""),
    ("prosper_pre2009", 0.8, 0.8, ""),
    ("online_shoppers", 0.8, 0.8, ""),
    ("sms_spam", 0.9, 0.95, ", features => text"),
    ("tweeteval_sentiment", 0.9, 0.95, ", features => text"),
];

pub fn run(session: &mut Session, runs: u32) -> Result<()> {
    let heading =
        |names: &[&str]| vec![names.iter().map(|&name| name.to_owned()).collect::<Vec<_>>()];
    let mut calls =
        heading(&["Set", "Rows", "Target", "Confidence", "`auto`", "`groups`", "`groups` saves"]);
    let mut times = heading(&["Copies of adult", "Rows", "Plain query, s", "With `auto`, s"]);
    for (set, target, confidence, evidence) in SETS {
        if !session.data.join(format!("{set}.csv.gz")).exists() {
            eprintln!("{set}: not in the folder");
            continue;
        }
        let rows = session.load(set)?;
        if set == "bank_additional_full" {
            // A call's length is known only afterwards, and gives its outcome away.
            session.client.batch_execute("ALTER TABLE item DROP COLUMN duration")?;
        }
        let query = |method| Query {
            precision: Some(target),
            recall: Some(target),
            confidence,
            budget: None,
            method,
            evidence,
        };
        let (auto, groups) =
            (session.measure(&query("auto"), runs)?, session.measure(&query("groups"), runs)?);
        // The paper's baseline evaluates the target's share of the rows.
        let saving = format!("{:.0}%", 100.0 * (1.0 - groups.calls / (target * rows as f64)));
        calls.push(vec![
            set.to_owned(),
            rows.to_string(),
            target.to_string(),
            confidence.to_string(),
            auto.cell(auto.calls, 0),
            groups.cell(groups.calls, 0),
            saving,
        ]);
        if set == "adult" {
            for copies in [1, 10] {
                let [plain, learning] =
                    time(session, copies, runs.min(5))?.map(|seconds| format!("{seconds:.2}"));
                times.push(vec![copies.to_string(), (copies * rows).to_string(), plain, learning]);
            }
        }
    }
    print_table("With no proxy: mean calls (share of runs that missed a target)", &calls);
    print_table("Mean time of a whole query whose predicate is free", &times);
    Ok(())
}

/// The seconds of the plain query and of the approximate one, on copies of the loaded set.
fn time(session: &mut Session, copies: u64, runs: u32) -> Result<[f64; 2]> {
    session.client.batch_execute(&format!(
        "DROP TABLE IF EXISTS timed;
         CREATE TABLE timed AS SELECT item, label, row_number() OVER () AS key FROM item JOIN truth USING (id), generate_series(1, {copies});
         ANALYZE timed; SET max_parallel_workers_per_gather = 0"
    ))?;
    let mut seconds = [0.0; 2];
    let conditions =
        ["label AND key > 0", "approx.filter(label AND key > 0, 0.8, 0.8, 0.8, features => item)"];
    for (condition, seconds) in conditions.iter().zip(&mut seconds) {
        let start = Instant::now();
        for seed in 1..=runs {
            session.client.batch_execute(&format!(
                "SET approx.seed = {seed}; SELECT count(*) FROM timed WHERE {condition}"
            ))?;
        }
        *seconds = start.elapsed().as_secs_f64() / f64::from(runs);
    }
    session.client.batch_execute("DROP TABLE timed")?;
    Ok(seconds)
}
