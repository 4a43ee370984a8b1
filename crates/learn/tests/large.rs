//! Tables that spill, and texts that are long.

use std::cell::Cell;
use std::rc::Rc;

use approx_learn::{Builder, File, Kind, Learner, Storage, Table, Value};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

/// Files in memory. It counts the bytes that they hold, and those that are read.
#[derive(Clone, Default)]
struct Disk {
    held: Rc<Cell<usize>>,
    read: Rc<Cell<usize>>,
}

struct Bytes(Vec<u8>, Disk);

impl Storage for Disk {
    fn create(&self) -> Box<dyn File> {
        Box::new(Bytes(Vec::new(), self.clone()))
    }
}

impl File for Bytes {
    fn append(&mut self, bytes: &[u8]) {
        self.0.extend(bytes);
        self.1.held.update(|held| held + bytes.len());
    }

    fn read(&self, at: usize, buffer: &mut [u8]) {
        buffer.copy_from_slice(&self.0[at..][..buffer.len()]);
        self.1.read.update(|read| read + buffer.len());
    }
}

impl Drop for Bytes {
    fn drop(&mut self) {
        self.1.held.update(|held| held - self.0.len());
    }
}

fn words(count: usize, rng: &mut StdRng) -> String {
    (0..count).map(|_| format!("w{} ", rng.random_range(0..3000))).collect()
}

fn is_match(row: usize) -> bool {
    row.is_multiple_of(4)
}

fn scores(table: &Table, labelled: impl Iterator<Item = usize>) -> Vec<f64> {
    let examples = Vec::from_iter(labelled.map(|row| (row as u32, is_match(row))));
    let (mut learner, rng) = (Learner::new(table), &mut StdRng::seed_from_u64(1));
    learner.fit(&examples, rng, &mut || ()).unwrap()
}

/// The share of matches among the quarter of the rows that score highest.
fn purity(scores: &[f64]) -> f64 {
    let mut rows = Vec::from_iter(0..scores.len());
    rows.sort_by(|&a, &b| scores[b].total_cmp(&scores[a]));
    let top = &rows[..rows.len() / 4];
    top.iter().filter(|&&row| is_match(row)).count() as f64 / top.len() as f64
}

#[test]
fn a_table_that_spills_gives_the_same_scores_in_one_pass() {
    const ROWS: usize = 40_000;
    let kinds = [Kind::Number, Kind::Time, Kind::Category, Kind::Text, Kind::Vector, Kind::Vector];
    let features = || kinds.map(|kind| (format!("{kind:?}"), kind));
    let build = |mut builder: Builder| {
        let rng = &mut StdRng::seed_from_u64(2);
        for row in 0..ROWS {
            let mut hint = || f32::from(is_match(row)) + 3.0 * rng.random::<f32>();
            let (number, vector) = (hint().into(), [(); 20].map(|()| hint()));
            let (category, text) = ((row % 50).to_string(), words(row % 5 + 3, rng) + "é");
            let values = [
                Value::Number(number),
                Value::Number(row as f64 / 10.0),
                Value::Text(&category),
                Value::Text(&text),
                Value::Vector(&vector),
                Value::Vector(&vector[..row % 3]),
            ];
            for (feature, value) in values.into_iter().enumerate() {
                builder.push(feature, if row % 101 == feature { Value::Null } else { value });
            }
        }
        builder.finish(&[f64::NAN; ROWS], &mut || ())
    };
    let disk = Disk::default();
    let spilled = build(Builder::spilling(features(), 0, Box::new(disk.clone())));
    let kept = build(Builder::new(features()));
    assert!(disk.held.get() > 50 * ROWS);
    assert_eq!(spilled.columns.len(), kept.columns.len());

    let labelled = (0..ROWS).step_by(67);
    let expected = scores(&kept, labelled.clone());
    assert!(purity(&expected) > 0.9);
    assert!(scores(&spilled, labelled) == expected);
    // Labelled rows that lie together are read at little cost, so the rest is the pass.
    disk.read.set(0);
    scores(&spilled, 0..200);
    assert!(disk.read.get() < 2 * disk.held.get(), "{} of {}", disk.read.get(), disk.held.get());
    drop(spilled);
    assert_eq!(disk.held.get(), 0);
}

#[test]
fn a_value_that_first_comes_after_many_others_is_still_a_category() {
    let feature = [("city".to_owned(), Kind::Category)];
    let mut builder = Builder::spilling(feature, 0, Box::new(Disk::default()));
    for row in 0..6000 {
        let own = row.to_string();
        builder.push(0, Value::Text(if row > 5000 && row % 2 == 0 { "late" } else { &own }));
    }
    let table = builder.finish(&[f64::NAN; 6000], &mut || ());
    let column = &table.columns[0];
    assert_eq!(column.values[usize::from(column.bins()[5998])].0, "late");
}

/// 600 texts of about 5 kB, with `signal` after so many words.
fn long_texts(before: usize, signal: impl Fn(usize, &mut StdRng) -> String) -> Table {
    let mut builder = Builder::new([("body".to_owned(), Kind::Text)]);
    let rng = &mut StdRng::seed_from_u64(3);
    for row in 0..600 {
        let text = words(before, rng) + &signal(row, rng) + &words(900 - before, rng);
        builder.push(0, Value::Text(&text));
    }
    builder.finish(&[f64::NAN; 600], &mut || ())
}

#[test]
fn one_word_decides_a_long_text_wherever_it_is() {
    for (before, yes, no) in
        [(10, "lost ", "kept "), (800, "lost ", "kept "), (800, "今天免费领取", "今天天气很好")]
    {
        let table = long_texts(before, |row, _| if is_match(row) { yes } else { no }.to_owned());
        assert!(purity(&scores(&table, 0..200)) > 0.95, "{yes} after {before} words");
    }
}

#[test]
fn more_labels_than_fit_keep_the_rarer_kind() {
    const ROWS: usize = 100_000;
    let mut builder = Builder::new([("x".to_owned(), Kind::Number)]);
    (0..ROWS).for_each(|row| builder.push(0, Value::Number(row as f64)));
    let table = builder.finish(&vec![f64::NAN; ROWS], &mut || ());
    let examples = Vec::from_iter((0..ROWS as u32).map(|row| (row, row == 7)));
    for seed in 0..5 {
        let rng = &mut StdRng::seed_from_u64(seed);
        assert!(Learner::new(&table).fit(&examples, rng, &mut || ()).is_some());
    }
}
