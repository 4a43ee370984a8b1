//! For `ORDER BY ... LIMIT`: evaluates the rows in their order, for as long as more are asked for.
//!
//! A walk tosses no coin and reads no score, and answers that are known only make it cheaper. So
//! every walk over the same rows gives a beginning of the same list, and pages fit together.

use approx_prefilters::{most_errors, most_lost};

use crate::report::share;
use crate::{Goal, Method, Oracle, Population, Progress, Report, Request, Shortfall};

/// What is known of the rows that will be asked for.
#[derive(Clone, Debug, Default)]
pub struct Page {
    /// So many rows will probably do. Batches are sized by it.
    pub rows: u64,
    /// So many of the first rows are sure to be thrown away.
    pub skipped: u64,
    /// If no more will be asked for than those and their ties: whether each row ties with the one
    /// before it. Otherwise it is empty.
    pub ties: Vec<bool>,
}

pub struct Walk {
    request: Request,
    page: Page,
    labels: Vec<Option<bool>>,
    /// The first row that has been neither returned nor dropped.
    next: u32,
    /// From this row on, a target for recall alone is met by returning rows unseen.
    horizon: u32,
    is_spent: bool,
    calls: u64,
    confirmed: u64,
    /// The confirmed rows that are not duplicates.
    distinct: u64,
    unseen: u64,
}

impl Walk {
    /// The oracle keeps the request's budget, since only it knows which answers are free.
    pub fn new(request: &Request, population: &Population, page: Page) -> Self {
        let rows = population.scores.len() as u32;
        let mut walk = Self {
            request: *request,
            page,
            labels: vec![None; rows as usize],
            next: 0,
            horizon: rows,
            is_spent: false,
            calls: 0,
            confirmed: 0,
            distinct: 0,
            unseen: 0,
        };
        // Free answers count too, or each page would go further than the last and shift the next.
        if let (Goal::Recall(_), Some(budget)) = (request.goal, request.budget) {
            let mut paid = (0..rows)
                .filter(|&row| population.duplicates.is_first(row) && walk.passes(population, row));
            walk.horizon = paid.nth(budget.try_into().unwrap_or(usize::MAX)).unwrap_or(rows);
        }
        population.known.iter().for_each(|&(row, matched)| walk.label(population, row, matched));
        walk
    }

    /// Settles whether one row is returned, whatever its answer and its duplicates' are.
    pub fn decide(&mut self, row: u32, is_returned: bool) {
        self.labels[row as usize] = Some(is_returned);
    }

    /// The next row to return. None if there is none that is worth its calls.
    pub fn next(
        &mut self,
        population: &Population,
        oracle: &mut dyn Oracle,
    ) -> Result<Option<u32>, Shortfall> {
        let calls_before = self.calls;
        while !self.is_finished() && self.may_be_wanted() {
            let row = self.next;
            let passes = self.passes(population, row);
            if passes && row < self.horizon && self.labels[row as usize].is_none() {
                oracle.progress(self.progress(population, self.calls - calls_before));
                self.pay(population, oracle)?;
                continue;
            }
            self.next += 1;
            match self.labels[row as usize] {
                Some(true) if passes => {
                    self.confirmed += 1;
                    self.distinct += u64::from(population.duplicates.is_first(row));
                }
                None if passes => self.unseen += 1,
                _ => continue,
            }
            return Ok(Some(row));
        }
        Ok(None)
    }

    /// Whether the rows that were returned are the whole selection.
    pub fn is_finished(&self) -> bool {
        self.is_spent || self.left() == 0
    }

    /// The rows before this one have been returned or dropped.
    pub fn position(&self) -> u32 {
        self.next
    }

    /// Of the rows that were returned so far.
    pub fn report(&self, population: &Population) -> Report {
        let (screening, risk) = (population.screening, self.request.risk() / 2.0);
        let wrong = screening.doubt.map_or(0, |doubt| most_errors(doubt, self.distinct, risk));
        let right = self.distinct - wrong;
        let risk = if screening.doubt.is_some() { risk } else { self.request.risk() };
        let lost =
            if screening.misses > 0.0 { most_lost(screening.misses, right, risk) } else { 0 };
        Report {
            rows_considered: self.labels.len() as u64,
            rows_returned: self.returned(),
            rows_confirmed: if screening.doubt.is_some() { 0 } else { self.confirmed },
            calls: self.calls,
            proven_precision: share(self.confirmed, self.unseen) * share(right, wrong),
            proven_recall: share(self.confirmed, self.left()) * share(right, lost),
            ..Report::default()
        }
    }

    fn may_be_wanted(&self) -> bool {
        let is_past_ties = self.page.ties.get(self.next as usize) == Some(&false);
        self.returned() + self.left() > self.page.skipped
            && !(is_past_ties && self.returned() >= self.page.rows)
    }

    fn returned(&self) -> u64 {
        self.confirmed + self.unseen
    }

    fn left(&self) -> u64 {
        self.labels.len() as u64 - u64::from(self.next)
    }

    /// Under method `prefilters` a row that failed the plan has a score of 0.
    fn passes(&self, population: &Population, row: u32) -> bool {
        self.request.method != Method::Prefilters
            || self.request.is_exact()
            || population.scores[row as usize] != 0.0
    }

    fn label(&mut self, population: &Population, row: u32, matched: bool) {
        for row in population.duplicates.of(row) {
            self.labels[row as usize].get_or_insert(matched);
        }
    }

    /// Buys the next row's answer, with those of the rows after it that fill a batch.
    fn pay(&mut self, population: &Population, oracle: &mut dyn Oracle) -> Result<(), Shortfall> {
        oracle.poll();
        let mut missing = self.page.rows.saturating_sub(self.returned()).max(1);
        let (mut rows, mut answers) = (Vec::new(), Vec::new());
        for row in (self.next..self.horizon).filter(|&row| self.passes(population, row)) {
            match self.labels[row as usize] {
                None => rows.push(row),
                Some(matched) => missing -= u64::from(matched),
            }
            // No batch is larger than what is sure to be needed, or than all before it together.
            let size = missing.max(self.calls).min(oracle.batch_size() as u64) as usize;
            if rows.len() >= size || missing == 0 {
                break;
            }
        }
        oracle.evaluate(&rows, None, &mut answers);
        self.calls += answers.len() as u64;
        for (&row, &matched) in rows.iter().zip(&answers) {
            self.label(population, row, matched);
        }
        if answers.is_empty() { self.run_out(population) } else { Ok(()) }
    }

    /// Keeps the guarantee without the next row's answer.
    fn run_out(&mut self, population: &Population) -> Result<(), Shortfall> {
        let Progress { proven_precision, proven_recall, calls_needed, .. } =
            self.progress(population, 0);
        match self.request.goal {
            Goal::Recall(_) if !self.request.is_exact() => self.horizon = self.next,
            Goal::Precision(_) if !self.request.is_exact() => self.is_spent = true,
            Goal::Joint { recall, .. } if !self.request.is_exact() && proven_recall >= recall => {
                self.is_spent = true;
            }
            _ => return Err(Shortfall { proven_precision, proven_recall, calls_needed }),
        }
        Ok(())
    }

    fn progress(&self, population: &Population, calls: u64) -> Progress {
        let Report { proven_precision, proven_recall, .. } = self.report(population);
        let missing = self.page.rows.saturating_sub(self.returned()).max(1);
        let rows_per_match = (f64::from(self.next) + 1.0) / (self.confirmed as f64 + 1.0);
        let calls_needed = ((missing as f64 * rows_per_match).ceil() as u64).min(self.left());
        Progress { proven_precision, proven_recall, calls, calls_needed }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Arguments, Screening};

    /// Every third row matches.
    struct Thirds {
        batch: usize,
        asked: Vec<u32>,
    }

    impl Oracle for Thirds {
        fn evaluate(&mut self, rows: &[u32], _: Option<usize>, answers: &mut Vec<bool>) {
            self.asked.extend(rows);
            answers.extend(rows.iter().map(|row| row % 3 == 0));
        }

        fn batch_size(&self) -> usize {
            self.batch
        }
    }

    fn walk(
        method: &str,
        population: &Population,
        wanted: u64,
        batch: usize,
    ) -> (Report, Vec<u32>) {
        let arguments = Arguments {
            min_precision: Some(0.8),
            min_recall: Some(0.8),
            confidence: Some(0.95),
            budget: None,
            method: Some(method.into()),
        };
        let page = Page { rows: wanted, ..Page::default() };
        let mut walk = Walk::new(&Request::new(&arguments).unwrap(), population, page);
        let mut oracle = Thirds { batch, asked: Vec::new() };
        for _ in 0..wanted {
            assert!(walk.next(population, &mut oracle).unwrap().is_none_or(|row| row % 3 == 0));
        }
        (walk.report(population), oracle.asked)
    }

    #[test]
    fn a_batch_stops_where_known_answers_fill_the_page() {
        let mut population = Population::distinct(vec![f64::NAN; 300]);
        population.known = (1..30).map(|row| (row, row % 3 == 0)).collect();
        assert_eq!(walk("auto", &population, 10, 50).1, [0]);
        let asked = walk("auto", &population, 40, 50).1;
        assert!((117..117 + 50).contains(asked.last().unwrap()), "{asked:?}");
    }

    #[test]
    fn rows_that_fail_the_prefilters_are_passed_over_and_lower_the_bound() {
        let mut population = Population::distinct((0..900).map(|row| f64::from(row % 2)).collect());
        population.screening = Screening { misses: 0.1, ..Screening::default() };
        let (report, asked) = walk("prefilters", &population, 900, 1);
        assert_eq!((asked.len(), report.rows_returned, report.proven_precision), (450, 150, 1.0));
        assert!((0.8..0.9).contains(&report.proven_recall), "{report:?}");
    }
}
