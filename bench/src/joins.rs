//! Entity matching: every pair of two tables, with nothing to go by but a name on each side.

use anyhow::{Result, ensure};

use crate::figures::Figures;
use crate::floor::floor;
use crate::learning::cpu_seconds;
use crate::print_table;
use crate::session::Session;

const TARGET: f64 = 0.9;
const CONFIDENCE: f64 = 0.95;
/// Each set, its features, and whether it was looked at while the encoding of pairs was designed.
const SETS: [(&str, &str, bool); 4] = [
    ("abt_buy", "a.name, b.name", true),
    ("dblp_acm", "a.title, b.title", true),
    ("amazon_google", "a.title, b.name", false),
    ("fodors_zagats", "a.name, b.name", false),
];

const PREDICATE: &str = "
    CREATE OR REPLACE FUNCTION same(a int, b int) RETURNS boolean LANGUAGE plpgsql AS $$
    DECLARE
        counted bigint := nextval('calls');
    BEGIN
        RETURN EXISTS (SELECT FROM matches WHERE left_id = a AND right_id = b);
    END $$";

pub fn run(session: &mut Session, runs: u32) -> Result<()> {
    let heading =
        ["Set", "Set aside", "Pairs", "Matches", "Floor", "Calls", "Calls / floor", "CPU, s"];
    let mut table = vec![heading.map(String::from).to_vec()];
    session.client.batch_execute(PREDICATE)?;
    for (set, features, was_used) in SETS {
        let mut copy = |table, part| session.copy(table, &format!("joins/{set}_{part}"));
        let (pairs, matches) =
            (copy("a", "left")? * copy("b", "right")?, copy("matches", "matches")?);
        session
            .client
            .batch_execute("CREATE INDEX ON matches (left_id, right_id); ANALYZE a, b, matches")?;
        let start = cpu_seconds(&mut session.client)?;
        let mean = measure(session, features, runs)?;
        let floor = floor(pairs as f64, matches as f64, TARGET, CONFIDENCE);
        table.push(vec![
            set.to_owned(),
            if was_used { "no" } else { "yes" }.to_owned(),
            pairs.to_string(),
            matches.to_string(),
            format!("{floor:.0}"),
            mean.cell(mean.calls, 0),
            format!("{:.2}", mean.calls / floor),
            format!("{:.1}", (cpu_seconds(&mut session.client)? - start) / f64::from(runs)),
        ]);
    }
    print_table("Pairs: mean calls (share of runs that missed a target)", &table);
    Ok(session.client.batch_execute("DROP TABLE a, b, matches")?)
}

fn measure(session: &mut Session, features: &str, runs: u32) -> Result<Figures> {
    let sql = format!(
        "WITH returned AS MATERIALIZED (
             SELECT a.id AS left_id, b.id AS right_id FROM a, b
             WHERE approx.filter(same(a.id, b.id), {TARGET}, {TARGET}, {CONFIDENCE}, features => ROW({features})))
         SELECT count(*)::float8 / (SELECT count(*) FROM returned), count(*)::float8 / (SELECT count(*) FROM matches)
         FROM returned JOIN matches USING (left_id, right_id)"
    );
    let mut mean = Figures { runs, ..Figures::default() };
    for seed in 1..=runs {
        let start = "SELECT nextval('calls'), set_config('approx.seed', $1, false)";
        let before: i64 = session.client.query_one(start, &[&seed.to_string()])?.get(0);
        let shares = session.client.query_one(&sql, &[])?;
        let counts = "SELECT currval('calls') - $1, calls FROM approx.last_run";
        let counts = session.client.query_one(counts, &[&before])?;
        let (calls, reported): (i64, i64) = (counts.get(0), counts.get(1));
        ensure!(calls == reported, "made {calls} calls and reported {reported}");
        mean.calls += calls as f64 / f64::from(runs);
        mean.misses += u32::from(shares.get::<_, f64>(0).min(shares.get(1)) < TARGET);
    }
    Ok(mean)
}
