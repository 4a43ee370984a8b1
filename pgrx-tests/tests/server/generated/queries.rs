//! Filters anywhere in a query give the plain query's rows, count their calls, and keep under a cap.

use rand::Rng;

use super::grammar::{self, Generator, Sql};
use super::session::{Session, planner_settings};
use super::{for_each_seed, require};

#[test]
fn random_queries_match_the_plain_ones_row_for_row() {
    let mut session = Session::new(&grammar::database("generated", ""));
    for_each_seed(1200, |rng| {
        let depth = rng.random_range(0..3);
        let mut generator = Generator::new(rng);
        let Sql([plain, filtered]) = generator.query(&[], depth);
        let may_report_more = generator.has_free_predicate;
        let cap = rng.random_bool(0.2).then(|| rng.random_range(0..40usize));
        let max_calls = cap.map_or(-1, |cap| cap as i64);
        let settings = format!("{}SET approx.max_calls = {max_calls};", planner_settings(rng));
        let sql = format!("{settings}\n{filtered}");

        session.must(&settings);
        let expected = session.must(&plain);
        let outcome = session.run(&filtered);
        if cap.is_none() || !outcome.ran_out() {
            outcome.require_rows(&expected, &sql)?;
        }
        let made = outcome.calls.len();
        require!(cap.is_none_or(|cap| made <= cap), "calls past the cap", "{sql}\nmade {made}");
        // With no call there may have been no filter to run, and then the report is an older one.
        if made > 0 {
            let reported = session.reported_calls();
            let is_counted = made == reported || may_report_more && made < reported;
            require!(is_counted, "miscounted calls", "{sql}\nmade {made}, reported {reported}");
        }
        Ok(!expected.is_empty() && plain != filtered)
    });
}
