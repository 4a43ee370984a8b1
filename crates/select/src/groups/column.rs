//! The columns that rows could be grouped by: each feature with few enough values, and a virtual
//! one of buckets of a logistic score.

use approx_learn::Column;

/// The buckets of a number, or of the logistic score.
const BUCKETS: usize = 10;

pub struct Grouping {
    pub column: String,
    /// Each row's group.
    pub of_row: Vec<u8>,
    /// Each group's value.
    pub values: Vec<String>,
}

impl Grouping {
    pub fn whole(rows: usize) -> Self {
        Self {
            column: "(none)".to_owned(),
            of_row: vec![0; rows],
            values: vec!["(all)".to_owned()],
        }
    }

    /// A number with more than `most` values is cut into ranges of about equal size.
    pub fn by_column(column: &Column, most: usize) -> Self {
        let (bins, mut sizes) = (column.bins(), vec![0; column.values.len()]);
        bins.iter().for_each(|&bin| sizes[usize::from(bin)] += 1);
        let merges =
            column.is_ordered && sizes.iter().filter(|&&size| size > 0).count() > most.max(BUCKETS);
        let (mut group_of_bin, mut ranges) = (vec![0; sizes.len()], Vec::<(usize, usize)>::new());
        let (mut before, mut last_bucket) = (0, None);
        for (bin, &size) in sizes.iter().enumerate().filter(|bin| *bin.1 > 0) {
            let bucket =
                (merges && bin > 0).then_some((before + size / 2) * (BUCKETS - 1) / bins.len());
            match ranges.last_mut() {
                Some(range) if bucket.is_some() && bucket == last_bucket => range.1 = bin,
                _ => ranges.push((bin, bin)),
            }
            (before, last_bucket, group_of_bin[bin]) =
                (before + size, bucket, ranges.len() as u8 - 1);
        }
        let value = |&(first, last): &(usize, usize)| match (
            &column.values[first].0,
            &column.values[last].1,
        ) {
            (least, most) if least == most => least.clone(),
            (least, most) => format!("{least} to {most}"),
        };
        Self {
            column: column.name.clone(),
            of_row: bins.iter().map(|&bin| group_of_bin[usize::from(bin)]).collect(),
            values: ranges.iter().map(value).collect(),
        }
    }

    /// `ranked` is the rows from the highest score to the lowest.
    pub fn by_score(ranked: &[u32]) -> Self {
        let mut of_row = vec![0; ranked.len()];
        ranked
            .iter()
            .enumerate()
            .for_each(|(rank, &row)| of_row[row as usize] = (rank * BUCKETS / ranked.len()) as u8);
        let values = (1..=BUCKETS).map(|tenth| format!("tenth {tenth}")).collect();
        Self { column: "(logistic score)".to_owned(), of_row, values }
    }
}
