//! Pays for the answers that a method asks for, and logs each as soon as it is known.

use std::collections::HashMap;

use approx_answers::{Key, RunId};

use super::{Account, Answers, Predicate, Statement};
use crate::error::check_for_interrupts;
use crate::rows::Rows;

pub struct Payer<'a, 'q> {
    pub rows: &'a mut Rows<'q>,
    pub predicate: &'a mut Predicate<'q>,
    /// None if no two rows share an answer.
    pub answers: Option<&'a Answers<'q>>,
    /// The method may ask for answers that are in the log, since it was not told them all.
    pub looks_back: bool,
    pub run: RunId,
    pub account: &'a Account,
    pub statement: &'a Statement,
    /// The node's budget, over all its runs.
    pub budget: Option<u64>,
}

impl Payer<'_, '_> {
    /// Appends an answer for each row, in order, for as far as the calls go. Rows with a group have
    /// their predicate's parts tried in the order that has proved cheapest in it.
    pub fn evaluate(&mut self, rows: &[u32], group: Option<usize>, replies: &mut Vec<bool>) {
        if self.predicate.batch_size().is_none() {
            return self.one_by_one(rows, group, replies);
        }
        while replies.len() < rows.len() && self.one_batch(&rows[replies.len()..], replies) {}
    }

    pub fn batch_size(&self) -> usize {
        self.predicate.batch_size().unwrap_or(1)
    }

    fn calls_left(&self) -> u64 {
        let own =
            self.budget.map_or(u64::MAX, |budget| budget.saturating_sub(self.account.bill().calls));
        own.min(self.statement.calls_left().unwrap_or(u64::MAX))
    }

    /// Shows a row, and gives its key and any answer that is free.
    #[inline]
    fn look_at(&mut self, row: u32) -> (Option<Key>, Option<bool>) {
        check_for_interrupts();
        self.rows.show(row);
        let Some(answers) = self.answers else { return (None, None) };
        let key = answers.key(self.rows.slot());
        let found = self.looks_back.then(|| answers.find(key)).flatten();
        if found.is_some_and(|found| found.is_reused) {
            self.account.add(|bill| bill.answers_reused += 1);
        }
        (Some(key), found.map(|found| found.matched))
    }

    /// Counts calls that are about to be made.
    fn charge(&self, calls: u64) {
        self.account.add(|bill| bill.calls += calls);
        self.statement.charge(calls);
    }

    fn one_by_one(&mut self, rows: &[u32], group: Option<usize>, replies: &mut Vec<bool>) {
        for &row in rows {
            let (key, free) = self.look_at(row);
            if free.is_none() && self.calls_left() == 0 {
                return;
            }
            replies.push(free.unwrap_or_else(|| {
                self.charge(1);
                let matched = self.predicate.holds(self.rows.slot(), group);
                log(self.answers, key, matched, self.run);
                self.account.report();
                matched
            }));
        }
    }

    /// Answers as many of the first rows as one batch can. False if it could answer none.
    fn one_batch(&mut self, rows: &[u32], replies: &mut Vec<bool>) -> bool {
        let room = self.calls_left().min(self.batch_size() as u64) as usize;
        let (mut due, mut keys, mut places) = (Vec::new(), Vec::new(), HashMap::new());
        // Each row's answer, or its place among those that are due.
        let mut sources: Vec<Result<bool, usize>> = Vec::new();
        for &row in rows {
            let (key, free) = self.look_at(row);
            let place = key.and_then(|key| places.get(&key).copied()).unwrap_or(due.len());
            if free.is_none() && place == due.len() {
                if due.len() == room {
                    break;
                }
                places.extend(key.map(|key| (key, place)));
                due.push(row);
                keys.push(key);
            }
            sources.push(free.ok_or(place));
        }
        self.charge(due.len() as u64);
        let (answers, run, mut results) = (self.answers, self.run, vec![false; due.len()]);
        let batches = self.predicate.holds_for(self.rows, &due, &mut |place, matched| {
            results[place] = matched;
            log(answers, keys[place], matched, run);
        });
        self.account.add(|bill| bill.batches += batches);
        self.account.report();
        replies.extend(sources.iter().map(|source| source.unwrap_or_else(|place| results[place])));
        !sources.is_empty()
    }
}

#[inline]
fn log(answers: Option<&Answers>, key: Option<Key>, matched: bool, run: RunId) {
    if let Some((answers, key)) = answers.zip(key) {
        answers.push(key, matched, run);
    }
}
