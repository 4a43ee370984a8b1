//! Features from both sides of a join. Row `i` of one side matches row `i` of the other.

use approx_learn::{Builder, Kind, Learner, Model, Table, Value};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

const SIDE: usize = 60;
const PAIRS: usize = SIDE * SIDE;

/// A feature's name, its kind, its side, and its value for each of that side's rows.
type Feature<'a> = (&'a str, Kind, usize, Vec<Value<'a>>);

fn join(features: &[Feature], proxy: impl Fn(usize) -> f64) -> Table {
    let mut builder = Builder::new(features.iter().map(|own| (own.0.to_owned(), own.1)));
    for (index, (_, _, side, values)) in features.iter().enumerate() {
        builder.set_side(index, *side);
        (0..PAIRS)
            .for_each(|pair| builder.push(index, values[[pair / SIDE, pair % SIDE][side % 2]]));
    }
    builder.finish(&Vec::from_iter((0..PAIRS).map(proxy)), &mut || ())
}

fn likeness(features: &[Feature]) -> Option<Vec<f64>> {
    join(features, |_| f64::NAN).take_likeness()
}

fn is_match(pair: usize) -> bool {
    pair / SIDE == pair % SIDE
}

/// How many pairs score at least as high as the lowest match.
fn depth(scores: &[f64]) -> usize {
    let lowest =
        (0..PAIRS).filter(|&pair| is_match(pair)).map(|pair| scores[pair]).fold(1e9, f64::min);
    scores.iter().filter(|&&score| score >= lowest).count()
}

fn texts(texts: &[String]) -> Vec<Value<'_>> {
    texts.iter().map(|text| Value::Text(text)).collect()
}

fn numbers(number: impl Fn(f64) -> f64) -> Vec<Value<'static>> {
    (0..SIDE).map(|row| Value::Number(number(row as f64))).collect()
}

fn names(name: impl Fn(usize) -> String) -> Vec<String> {
    (0..SIDE).map(|row| name(1000 + row * 7919 % 9000)).collect()
}

#[test]
fn each_kind_of_value_puts_the_matches_first() {
    let (left, right) =
        (names(|n| format!("Acme BD-{n} player")), names(|n| format!("player, ACME bd{n}")));
    let han = |n: usize| {
        String::from_iter(
            [n, n * 3, n * 5].map(|n| char::from_u32(0x4E00 + n as u32 % 9000).unwrap()),
        )
    };
    let (short, long) = (names(han), names(|n| han(n) + "有限公司"));
    let rng = &mut StdRng::seed_from_u64(1);
    let exact = [(); SIDE].map(|()| [(); 40].map(|()| rng.random::<f32>() - 0.5));
    let noisy = exact.map(|vector| vector.map(|x| x + (rng.random::<f32>() - 0.5) / 1000.0));
    let vectors = |all, length| {
        Vec::from_iter(<[[f32; 40]]>::iter(all).map(|own| Value::Vector(&own[..length])))
    };
    for (kind, left, right) in [
        (Kind::Text, texts(&left), texts(&right)),
        (Kind::Text, texts(&short), texts(&long)),
        (Kind::Category, texts(&left), texts(&left)),
        (Kind::Number, numbers(|x| 10.0 * x), numbers(|x| 10.0 * x + x % 2.0)),
        (Kind::Time, numbers(|x| 9000.0 + x), numbers(|x| 9000.1 + x)),
        (Kind::Vector, vectors(&exact, 40), vectors(&noisy, 40)),
        (Kind::Vector, vectors(&exact, 2), vectors(&noisy, 2)),
    ] {
        let scores = likeness(&[("a", kind, 0, left), ("b", kind, 1, right)]).unwrap();
        assert_eq!(depth(&scores), SIDE, "{kind:?}");
    }
}

#[test]
fn a_pair_stands_against_the_best_of_its_own_rows() {
    // The first rows are all much alike, and the last two of each side share only a little.
    let name = |side: usize, row: usize| match row < SIDE - 2 {
        true => format!("international business machine model {row}{row} edition {}", row * 31),
        false => format!(
            "{} {}",
            ["zq", "xv"][row % 2].repeat(2),
            ["long unrelated words", "other things here"][side]
        ),
    };
    let sides = [0, 1].map(|side| Vec::from_iter((0..SIDE).map(|row| name(side, row))));
    let scores =
        likeness(&[("a", Kind::Text, 0, texts(&sides[0])), ("b", Kind::Text, 1, texts(&sides[1]))]);
    assert!(depth(&scores.unwrap()) < 3 * SIDE);
}

#[test]
fn features_are_matched_by_name_and_then_by_order() {
    let (own, other) = (numbers(|x| x), numbers(|x| x * 17.0 % 60.0 + 500.0));
    let number =
        |name, side, values: &Vec<Value<'static>>| (name, Kind::Number, side, values.clone());
    let features = [
        number("x", 0, &own),
        number("p", 0, &other),
        number("q", 1, &other),
        number("x", 1, &own),
    ];
    let table = join(&features, |_| f64::NAN);
    let compared =
        table.columns.iter().filter_map(|column| column.name.strip_prefix("distance of "));
    assert_eq!(Vec::from_iter(compared), ["x and x", "p and q"]);
}

#[test]
fn likeness_needs_two_sides_of_one_kind_and_no_proxy() {
    let words = names(|n| format!("item {n}"));
    let text = |side| ("name", Kind::Text, side, texts(&words));
    assert!(likeness(&[text(0), text(0)]).is_none());
    assert!(likeness(&[text(0), ("x", Kind::Number, 1, numbers(|x| x))]).is_none());
    assert!(likeness(&[text(0), ("name", Kind::Text, 1, vec![Value::Null; SIDE])]).is_none());
    assert!(join(&[text(0), text(1)], |pair| pair as f64).take_likeness().is_none());
}

#[test]
fn labels_overrule_a_likeness_that_misleads() {
    let features = [("day", Kind::Time, 0, numbers(|x| x)), ("day", Kind::Time, 1, numbers(|x| x))];
    let table = join(&features, |_| f64::NAN);
    let is_later = |pair: usize| pair / SIDE > pair % SIDE + 10;
    let examples = Vec::from_iter((0..PAIRS).step_by(7).map(|pair| (pair as u32, is_later(pair))));
    let mut learner = Learner::new(&table);
    assert_eq!(learner.model, Model::Likeness);
    let scores = learner.fit(&examples, &mut StdRng::seed_from_u64(1), &mut || ()).unwrap();
    let wrong = (0..PAIRS).filter(|&pair| (scores[pair] > 0.0) != is_later(pair)).count();
    assert!(wrong < PAIRS / 30, "{wrong}");
}
