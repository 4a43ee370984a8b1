use approx_learn::{Builder, Kind, Learner, Model, Table, Value};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

const ROWS: usize = 2000;

fn table(
    kind: Kind,
    proxy: impl Fn(usize) -> f64,
    mut push: impl FnMut(&mut Builder, usize),
) -> Table {
    let mut builder = Builder::new([("feature".to_owned(), kind)]);
    (0..ROWS).for_each(|row| push(&mut builder, row));
    builder.finish(&(0..ROWS).map(proxy).collect::<Vec<_>>(), &mut || ())
}

fn fit(table: &Table, is_match: impl Fn(usize) -> bool) -> (Model, Option<Vec<f64>>) {
    let examples: Vec<(u32, bool)> = (0..400).map(|row| (row as u32, is_match(row))).collect();
    let mut learner = Learner::new(table);
    let scores = learner.fit(&examples, &mut StdRng::seed_from_u64(1), &mut || ());
    (learner.model, scores)
}

/// The share of pairs of a match and a non-match that the scores put in order.
fn area(scores: &[f64], rows: std::ops::Range<usize>, is_match: impl Fn(usize) -> bool) -> f64 {
    let (matches, others): (Vec<usize>, Vec<usize>) = rows.partition(|&row| is_match(row));
    let ordered =
        matches.iter().map(|&a| others.iter().filter(|&&b| scores[a] > scores[b]).count());
    ordered.sum::<usize>() as f64 / (matches.len() * others.len()) as f64
}

#[test]
fn keys_and_constants_are_not_features() {
    let keys = table(
        Kind::Text,
        |_| f64::NAN,
        |builder, row| builder.push(0, Value::Text(&format!("{:032x}", row * 7919))),
    );
    let constant =
        table(Kind::Number, |_| f64::NAN, |builder, _| builder.push(0, Value::Number(3.0)));
    let nulls = table(Kind::Vector, |_| f64::NAN, |builder, _| builder.push(0, Value::Null));
    assert!(!keys.has_features() && !constant.has_features() && !nulls.has_features());
}

#[test]
fn a_column_that_is_mostly_one_value_keeps_the_rest_apart() {
    let table = table(
        Kind::Number,
        |_| f64::NAN,
        |builder, row| builder.push(0, Value::Number(if row % 20 == 0 { row as f64 } else { 0.0 })),
    );
    let column = &table.columns[0];
    assert_eq!(column.values[usize::from(column.bins()[1])], ("0".to_owned(), "0".to_owned()));
    assert!(column.values.len() > 30 && column.values.last().unwrap().1 == "1980");
}

#[test]
fn a_labelled_row_scores_no_better_than_an_unlabelled_one() {
    // Text that is pure noise can be fitted perfectly, so only held-out scores stay near a half.
    let mut rng = StdRng::seed_from_u64(2);
    let mut noise =
        || (0..12).map(|_| format!("w{} ", rng.random_range(0..500))).collect::<String>();
    let table = table(
        Kind::Text,
        |_| f64::NAN,
        |builder, row| {
            builder.push(0, Value::Text(&(noise() + ["x", "y"][usize::from(row % 12 == 0)])))
        },
    );
    let scores = fit(&table, |row| row % 3 == 0).1.unwrap();
    let (labelled, unlabelled) =
        (area(&scores, 0..400, |row| row % 3 == 0), area(&scores, 400..ROWS, |row| row % 3 == 0));
    assert!((labelled - unlabelled).abs() < 0.1, "{labelled} and {unlabelled}");
}

#[test]
fn a_category_that_decides_is_used_as_groups() {
    let table = table(
        Kind::Category,
        |_| f64::NAN,
        |builder, row| builder.push(0, Value::Text(&(row % 4).to_string())),
    );
    let (model, scores) = fit(&table, |row| row % 4 == 2);
    assert_eq!(model, Model::Groups("feature".to_owned()));
    assert_eq!(area(&scores.unwrap(), 400..ROWS, |row| row % 4 == 2), 1.0);
}

#[test]
fn a_proxy_is_kept_unless_the_features_add_to_it() {
    let proxy = |row: usize| (row * 7919 % 1000) as f64;
    let table =
        table(Kind::Number, proxy, |builder, row| builder.push(0, Value::Number((row % 7) as f64)));
    assert_eq!(
        fit(&table, |row| proxy(row) + (row * 31 % 400) as f64 > 900.0),
        (Model::Proxy, None)
    );
    let both = |row| proxy(row) > 500.0 && row % 7 < 3;
    assert!(area(&fit(&table, both).1.unwrap(), 400..ROWS, both) > 0.98);
}
