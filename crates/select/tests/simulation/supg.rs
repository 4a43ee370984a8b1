//! SUPG keeps its promise where its assumption holds, and not elsewhere.

use crate::table::{Table, request};

#[test]
fn meets_each_target_with_a_calibrated_proxy() {
    let table = Table::calibrated(20_000, 8);
    for (precision, recall, budget) in
        [(Some(0.7), None, Some(3000)), (None, Some(0.9), Some(3000)), (Some(0.9), Some(0.9), None)]
    {
        let outcomes = table.runs(&request(precision, recall, 0.95, budget, "supg"), 200);
        let misses = outcomes
            .iter()
            .filter(|run| Some(run.precision) < precision || Some(run.recall) < recall)
            .count();
        assert!(misses <= 10, "{misses} misses for {precision:?} and {recall:?}");
        // Each threshold is a real one: rows are accepted unseen for precision, and dropped for recall.
        let uses_proxy = outcomes.iter().filter(|run| match recall {
            None => run.report.rows_returned > run.report.rows_confirmed,
            Some(_) => run.report.calls < 12_000 && run.precision > 0.25,
        });
        assert!(uses_proxy.count() > 180, "for {precision:?} and {recall:?}");
    }
}

#[test]
fn is_fooled_by_matches_that_score_low() {
    let mut table = Table::calibrated(10_000, 40);
    let low = (0..10_000).filter(|&row| table.population.scores[row] < 1e-12);
    low.take(35).collect::<Vec<_>>().into_iter().for_each(|row| table.truth[row] = true);
    let misses = |method| {
        table
            .runs(&request(Some(0.9), Some(0.9), 0.95, None, method), 100)
            .iter()
            .filter(|run| run.recall < 0.9)
            .count()
    };
    assert!(
        misses("supg") > 20 && misses("auto") <= 10,
        "{} and {}",
        misses("supg"),
        misses("auto")
    );
}
