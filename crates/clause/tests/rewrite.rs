//! Examples, and properties over generated queries.

use approx_clause::{
    Backslashes, Fault, Forms, Name, Problem, ends_in_condition, occurrences, rewrite,
};
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};

fn text(sql: &str, forms: Forms) -> Result<String, Problem> {
    let rewritten = rewrite(sql.as_bytes(), forms, Backslashes::Literal)?;
    Ok(rewritten.map_or(sql.to_owned(), |new| String::from_utf8(new.text).unwrap()))
}

/// Text that looks like a clause, a keyword or a quote, and is none.
const DECOYS: [&str; 12] = [
    "'/*+ APPROX WITH RECALL 2 */'",
    "'it''s APPROX WITH RECALL 2 AND'",
    r"E'\' /*+ APPROX */'",
    "E'a' -- it's\n '\\' /*+ APPROX */'",
    r"'\'",
    "$$ ' /*+ APPROX */ $$",
    "$é$ $$ /*+ APPROX */ WHERE $é$",
    "\"/*+ APPROX */ \"\" and\"",
    "a$b$",
    "t.where",
    "t.end",
    "é",
];
const GAPS: [&str; 7] = [
    " ",
    "\n\t",
    " /* APPROX WITH RECALL 2 */ ",
    " /* /*+ APPROX */ ' AND */ ",
    " -- /*+ APPROX */ '\n",
    " /*+ SeqScan(t) */ ",
    " /*+ APPROXIMATE */ ",
];
/// `#` stands for a value.
const CONDITIONS: [&str; 11] = [
    "f(#)",
    "NOT f(#, #)",
    "(# OR # AND #)",
    "# NOT BETWEEN # AND #",
    "# IS DISTINCT FROM #",
    "CASE WHEN # AND # THEN # ELSE # END",
    "# IN (SELECT 1 AS case FROM u WHERE # AND #)",
    "left(#, 2) = #",
    "x[1:2] @> ARRAY[#, #]",
    "#::timestamp with time zone > #",
    "between = #",
];
const BEFORE: [&str; 6] = [
    "SELECT a, b FROM t WHERE",
    "SELECT FROM t WHERE recall BETWEEN 1 AND 2 AND",
    "SELECT FROM t JOIN u ON",
    "SELECT 1; SELECT DISTINCT ON (a) a FROM t WHERE a OR",
    "CREATE VIEW v AS SELECT FROM t WHERE (a) AND",
    "WITH c AS (SELECT) SELECT FROM t where",
];
const AFTER: [&str; 10] = [
    "",
    ";",
    " AND recall > 3",
    " AND method LIKE 'a'",
    " AND budget",
    " ORDER BY 1",
    " LEFT JOIN v USING (id)",
    ", features",
    " UNION SELECT",
    " WITH NO DATA",
];
/// In the order of the arguments: each as written, and as rewritten.
const OPTIONS: [&[(&str, &str)]; 7] = [
    &[("PRECISION 0.9", "min_precision => 0.9"), ("precision 99.9 %", "min_precision => 0.999")],
    &[("Recall 95%", "min_recall => 0.95"), ("RECALL $2", "min_recall => $2")],
    &[("CONFIDENCE .8", "confidence => 0.8"), ("confidence 1e0", "confidence => 1")],
    &[("BUDGET 100", "budget => 100")],
    &[
        ("USING confidence", "proxy => confidence"),
        ("using 1 - t.recall * budget", "proxy => 1 - t.recall * budget"),
        ("USING g(a, 'x')::double precision", "proxy => g(a, 'x')::double precision"),
        ("USING CASE WHEN a AND b THEN recall END", "proxy => CASE WHEN a AND b THEN recall END"),
    ],
    &[
        ("FEATURES (body)", "features => body"),
        ("features(a, g(b, c))", "features => ROW(a, g(b, c))"),
    ],
    &[("METHOD Supg", "method => 'supg'"), ("method 'groups'", "method => 'groups'")],
];

fn pick<'a>(choices: &[&'a str], rng: &mut StdRng) -> &'a str {
    choices.choose(rng).unwrap()
}

fn condition(rng: &mut StdRng) -> String {
    let template = pick(&CONDITIONS, rng);
    let piece = |character| match character {
        '#' => pick(&DECOYS, rng).to_owned(),
        ' ' => pick(&GAPS, rng).to_owned(),
        other => other.to_string(),
    };
    template.chars().map(piece).collect()
}

/// A clause, and the arguments that it stands for.
fn clause(rng: &mut StdRng) -> (String, String) {
    let sure = rng.random_range(0..OPTIONS.len());
    let given: Vec<usize> = (0..OPTIONS.len()).filter(|&i| i == sure || rng.random()).collect();
    let mut chosen: Vec<_> = given.into_iter().map(|i| *OPTIONS[i].choose(rng).unwrap()).collect();
    let arguments = chosen.iter().map(|option| format!(", {}", option.1)).collect();
    chosen.shuffle(rng);
    let written: Vec<&str> = chosen.iter().map(|option| option.0).collect();
    let separator = pick(&[" ", ", ", " AND ", "\n and ", ", AND "], rng);
    (
        format!("{} {}", pick(&["APPROX WITH", "approx\nwith"], rng), written.join(separator)),
        arguments,
    )
}

#[test]
fn a_clause_wraps_the_condition_before_it_and_changes_nothing_else() {
    let rng = &mut StdRng::seed_from_u64(1);
    for _ in 0..20_000 {
        let before = format!("{} {} AND{}", pick(&BEFORE, rng), condition(rng), pick(&GAPS, rng));
        let (condition, (clause, arguments), after) =
            (condition(rng), clause(rng), pick(&AFTER, rng));
        let plain = format!("{before}{condition}{after}");
        let expected = format!("{before}approx.filter({condition}{arguments}){after}");
        let hinted = format!("{before}{condition} /*+ {clause} */{after}");
        let bare = format!("{before}{condition} {clause}{after}");
        for forms in [Forms::Hint, Forms::HintOrBare] {
            assert_eq!(text(&hinted, forms).as_ref(), Ok(&expected), "{hinted}");
            assert_eq!(text(&plain, forms).as_ref(), Ok(&plain));
            assert_eq!(text(&expected, forms).as_ref(), Ok(&expected));
        }
        assert_eq!(text(&bare, Forms::HintOrBare), Ok(expected), "{bare}");
        assert_eq!(text(&bare, Forms::Hint).as_ref(), Ok(&bare));
    }
}

#[test]
fn damaged_text_gives_a_result_or_a_place_within_it() {
    let rng = &mut StdRng::seed_from_u64(2);
    let mut problems = 0;
    for _ in 0..50_000 {
        let (first, second) = (clause(rng).0, clause(rng).0);
        let sql =
            format!("SELECT WHERE a IN (SELECT WHERE {} {first}) /*+ {second} */", condition(rng));
        let mut sql = sql.into_bytes();
        for _ in 0..rng.random_range(1..4) {
            let start = rng.random_range(0..=sql.len());
            let end = (start + rng.random_range(0..6)).min(sql.len());
            let junk =
                ["", "'", "$", "(", ")", "/*", "*/", "--", "\\", "e'", "1e999%", ".", ";", " end "];
            sql.splice(start..end, pick(&junk, rng).bytes());
        }
        let backslashes = *[Backslashes::Literal, Backslashes::Escape].choose(rng).unwrap();
        match rewrite(&sql, Forms::HintOrBare, backslashes) {
            Ok(Some(new)) => assert!((0..=new.text.len()).all(|at| new.origin(at) <= sql.len())),
            Ok(None) => (),
            Err(problem) => {
                assert!(problem.at <= sql.len());
                problems += 1;
            }
        }
        occurrences(&sql, &sql[..rng.random_range(0..=sql.len())], backslashes);
    }
    assert!((5000..45_000).contains(&problems), "{problems}");
}

#[test]
fn each_fault_has_its_place() {
    use Fault::*;
    for (marked, fault) in [
        ("WHERE f /*+ APPROX ^RECALL 1 */", ExpectedWith),
        ("WHERE f /*+ APPROX WITH ^*/", ExpectedOption),
        ("WHERE f /*+ APPROX WITH RECALL 1, ^*/", ExpectedOption),
        ("WHERE f /*+ APPROX WITH RECALL 1 ^RECAL 1 */", ExpectedOption),
        ("WHERE f /*+ APPROX WITH USING a ^) OR (b */", ExpectedOption),
        ("WHERE f /*+ APPROX WITH USING a^; DROP TABLE t */", ExpectedOption),
        ("WHERE f APPROX WITH ^RECAL 1", ExpectedOption),
        ("WHERE f APPROX WITH PRECISION 1 RECALL ^high", ExpectedValue(Name::Recall)),
        ("WHERE f /*+ APPROX WITH RECALL ^-1 */", ExpectedValue(Name::Recall)),
        ("WHERE f /*+ APPROX WITH BUDGET ^1.5 */", ExpectedValue(Name::Budget)),
        ("WHERE f /*+ APPROX WITH METHOD ^RECALL 1 */", ExpectedValue(Name::Method)),
        ("WHERE f /*+ APPROX WITH USING ^*/", ExpectedValue(Name::Using)),
        ("WHERE f /*+ APPROX WITH FEATURES (a, ^) */", ExpectedValue(Name::Features)),
        ("WHERE f /*+ APPROX WITH USING g(a ^*/", Unbalanced),
        ("WHERE f /*+ APPROX WITH USING g(a^] */", Unbalanced),
        ("WHERE f /*+ APPROX WITH RECALL ^90 */", OutOfRange(Name::Recall)),
        ("WHERE f /*+ APPROX WITH CONFIDENCE ^0% */", OutOfRange(Name::Confidence)),
        ("WHERE f /*+ APPROX WITH RECALL 1 ^RECALL 1 */", Repeated(Name::Recall)),
        ("^/*+ APPROX WITH RECALL 1 */ SELECT", Misplaced),
        ("SELECT f(x) ^/*+ APPROX WITH RECALL 1 */ FROM t", Misplaced),
        ("WHERE f AND ^/*+ APPROX WITH RECALL 1 */ g", Misplaced),
        ("WHERE f ORDER BY g ^APPROX WITH RECALL 1", Misplaced),
        ("WHERE f ^/*+ APPROX WITH RECALL 1 */ > 3", Misplaced),
        ("WHERE a BETWEEN 1 ^/*+ APPROX WITH RECALL 1 */ AND 2", Misplaced),
        ("WHERE f APPROX WITH RECALL 1 ^APPROX WITH BUDGET 1", Misplaced),
    ] {
        let expected = Problem { at: marked.find('^').unwrap(), fault };
        assert_eq!(text(&marked.replace('^', ""), Forms::HintOrBare), Err(expected), "{marked}");
    }
}

#[test]
fn clauses_nest_and_keep_their_distance() {
    let sql = "WHERE(a IN (SELECT WHERE b -- why\n/*+approx with budget 1*/))/*+ APPROX WITH USING s */OR c";
    let expected = "WHERE approx.filter((a IN (SELECT WHERE approx.filter(b, budget => 1) -- why\n)), proxy => s)OR c";
    let new = rewrite(sql.as_bytes(), Forms::Hint, Backslashes::Literal).unwrap().unwrap();
    assert_eq!(new.text, expected.as_bytes());
    assert_eq!(new.origin(expected.find("s)OR").unwrap()), sql.find("s */").unwrap());
    assert_eq!(new.origin(expected.len() - 1), sql.len() - 1);
    let table = "CREATE TABLE approx WITH (fillfactor = 50) AS SELECT";
    assert_eq!(text(table, Forms::HintOrBare).unwrap(), table);
}

#[test]
fn backslashes_follow_the_setting() {
    let sql = br"WHERE a = '\' /*+ APPROX WITH BUDGET 1 */ --'";
    let is_rewritten = |backslashes| rewrite(sql, Forms::Hint, backslashes).unwrap().is_some();
    assert_eq!([Backslashes::Literal, Backslashes::Escape].map(is_rewritten), [true, false]);
}

#[test]
fn a_statement_is_found_only_where_it_stands_whole() {
    let source = "RETURN QUERY SELECT WHERE f; x := 'SELECT WHERE f;'; x := (SELECT WHERE f);
        OPEN c FOR SELECT WHERE f AND g; SELECT WHERE fg;
        FOR r IN SELECT WHERE f /*+ APPROX 1 */ LOOP perform WHERE f/*+ APPROX 2 */;";
    let hints = |statement: &str| -> Vec<_> {
        let found = occurrences(source.as_bytes(), statement.as_bytes(), Backslashes::Literal);
        found.into_iter().map(|found| found.hint.map(|hint| &source[hint])).collect()
    };
    assert_eq!(hints("SELECT WHERE f"), [None, Some(" /*+ APPROX 1 */"), Some("/*+ APPROX 2 */")]);
    let ends = |sql: &str| ends_in_condition(sql.as_bytes(), Backslashes::Literal);
    assert_eq!(["SELECT WHERE f", "f", "SELECT WHERE f LIMIT 1"].map(ends), [true, false, false]);
}
