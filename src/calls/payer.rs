//! Pays for the answers that a method asks for, and logs each as soon as it is known.

use std::rc::Rc;

use approx_answers::{Key, RunId};

use super::together::{self, Evaluation};
use super::{Account, Answers, Paid, Predicate};
use crate::error::check_for_interrupts;
use crate::rows::Rows;

pub struct Payer<'a, 'q> {
    rows: &'a mut Rows<'q>,
    predicate: &'a mut Predicate<'q>,
    /// None if no two rows share an answer.
    answers: Option<&'a Answers<'q>>,
    looks_back: bool,
    run: RunId,
}

/// A row whose evaluation has begun.
struct Begun {
    key: Option<Key>,
    /// The predicate's part that it has reached.
    part: usize,
}

impl<'a, 'q> Payer<'a, 'q> {
    /// It serves until control goes back to the executor. `looks_back` is whether the method may ask
    /// for answers that are in the log, since it was not told them all.
    pub fn new(
        rows: &'a mut Rows<'q>,
        predicate: &'a mut Predicate<'q>,
        paid: &'a Paid<'q>,
        looks_back: bool,
        run: RunId,
    ) -> Self {
        paid.check();
        predicate.meter.statement.follow_client();
        Self { rows, predicate, answers: paid.opened(), looks_back, run }
    }

    /// Appends an answer for each row, in order, for as far as the calls go. Rows with a group have
    /// their predicate's parts tried in the order that has proved cheapest in it.
    pub fn evaluate(&mut self, rows: &[u32], group: Option<usize>, replies: &mut Vec<bool>) {
        match self.predicate.batch_size() {
            None => replies.extend(rows.iter().map_while(|&row| self.one(row, group))),
            Some(_) => replies.extend(self.together(rows).into_iter().map_while(|answer| answer)),
        }
        self.answers.inspect(|answers| answers.excuse_writes());
    }

    pub fn batch_size(&self) -> usize {
        self.predicate.batch_size().unwrap_or(1)
    }

    pub fn account(&self) -> &Account {
        &self.predicate.meter.account
    }

    /// Shows a row, and gives its key and any answer that is free.
    #[inline]
    fn look_at(&mut self, row: u32) -> (Option<Key>, Option<bool>) {
        check_for_interrupts();
        self.rows.show(row);
        let Some(answers) = self.answers else { return (None, None) };
        let key = answers.key(self.rows.slot());
        // Another connection may have stored it since this run began.
        let found =
            (self.looks_back || answers.is_stored()).then(|| answers.recall_one(key)).flatten();
        if found.is_some_and(|found| found.is_reused) {
            self.account().add(|bill| bill.answers_reused += 1);
        }
        (Some(key), found.map(|found| found.matched))
    }

    #[inline]
    fn log(&self, key: Option<Key>, matched: bool) {
        if let Some((answers, key)) = self.answers.zip(key)
            && !self.predicate.meter.journal.borrow().is_fleeting
        {
            answers.push(key, matched, self.run);
        }
    }

    #[inline]
    fn one(&mut self, row: u32, group: Option<usize>) -> Option<bool> {
        let (key, free) = self.look_at(row);
        free.or_else(|| {
            let matched = self.predicate.holds(self.rows.slot(), group)?;
            self.log(key, matched);
            self.account().report();
            Some(matched)
        })
    }

    fn together(&mut self, rows: &[u32]) -> Vec<Option<bool>> {
        let meter = Rc::clone(&self.predicate.meter);
        let mut work = Asking { payer: self, rows, answers: vec![None; rows.len()] };
        together::evaluate(&meter, rows.len(), &mut work);
        work.answers
    }
}

struct Asking<'p, 'a, 'q> {
    payer: &'p mut Payer<'a, 'q>,
    rows: &'p [u32],
    answers: Vec<Option<bool>>,
}

impl Evaluation for Asking<'_, '_, '_> {
    type Begun = Begun;

    fn room(&self) -> u64 {
        let Predicate { meter, calls_per_row, .. } = &*self.payer.predicate;
        let under_way = meter.requests.borrow().under_way() as u64;
        meter.calls_left().saturating_add(under_way) / calls_per_row[1]
    }

    fn begin(&mut self, place: usize) -> Option<Begun> {
        let (key, free) = self.payer.look_at(self.rows[place]);
        self.answers[place] = free;
        free.is_none().then_some(Begun { key, part: 0 })
    }

    fn show(&mut self, place: usize) {
        self.payer.rows.show(self.rows[place]);
    }

    fn resume(&mut self, place: usize, row: &mut Begun) -> bool {
        let answer = self.payer.predicate.resume(self.payer.rows.slot(), &mut row.part);
        self.answers[place] = answer.inspect(|&matched| self.payer.log(row.key, matched));
        answer.is_some()
    }
}
