//! Pays for the answers that a method asks for, and logs each as soon as it is known.

use std::collections::HashMap;

use approx_select::{Oracle, Progress};

use super::answers::{Answers, Key};
use super::predicate::Predicate;
use super::statement::{Filter, Statement};
use crate::catalog::answers::RunId;
use crate::error::check_for_interrupts;
use crate::rows::Rows;
use crate::rows::expression::Expression;

pub struct Asker<'a> {
    pub rows: &'a mut Rows,
    pub predicate: &'a mut Predicate,
    pub inputs: &'a [Expression],
    /// None if no two rows share an answer.
    pub answers: Option<&'a Answers>,
    /// The method may ask for answers that are in the log, since it was not told them all.
    pub looks_back: bool,
    pub attempt: RunId,
    pub filter: &'a Filter,
    pub statement: &'a Statement,
    /// The filter's budget, over all its runs.
    pub budget: Option<u64>,
    /// The answers given to the method, free or not.
    pub given: u64,
}

impl Asker<'_> {
    fn calls_left(&self) -> u64 {
        let own = self
            .budget
            .map_or(u64::MAX, |budget| budget.saturating_sub(self.filter.record.borrow().calls));
        own.min(self.statement.calls_left().unwrap_or(u64::MAX))
    }

    /// Shows a row, and gives its key and any answer that is free.
    #[inline]
    fn look_at(&mut self, row: u32) -> (Option<Key>, Option<bool>) {
        check_for_interrupts();
        self.rows.show(row);
        let Some(answers) = self.answers else { return (None, None) };
        // SAFETY: the slot holds the row.
        let key = unsafe { answers.keys.of(self.inputs) };
        let found = self.looks_back.then(|| answers.find(key)).flatten();
        if found.is_some_and(|found| found.is_reused) {
            self.filter.record.borrow_mut().answers_reused += 1;
        }
        (Some(key), found.map(|found| found.matched))
    }

    /// Counts calls that are about to be made.
    fn charge(&self, calls: u64) {
        self.filter.record.borrow_mut().calls += calls;
        self.statement.charge(calls);
    }

    fn report(&self) {
        let calls = self.filter.record.borrow().calls;
        self.filter.reporter.borrow_mut().after_calls(calls);
    }

    fn one_by_one(&mut self, rows: &[u32], group: Option<usize>, replies: &mut Vec<bool>) {
        for &row in rows {
            let (key, free) = self.look_at(row);
            if free.is_none() && self.calls_left() == 0 {
                return;
            }
            replies.push(free.unwrap_or_else(|| {
                self.charge(1);
                // SAFETY: the slot holds the row.
                let matched = unsafe { self.predicate.holds(group) };
                log(self.answers, key, matched, self.attempt);
                self.report();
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
        let (answers, attempt, mut results) = (self.answers, self.attempt, vec![false; due.len()]);
        let batches = self.predicate.holds_for(self.rows, &due, &mut |place, matched| {
            results[place] = matched;
            log(answers, keys[place], matched, attempt);
        });
        self.filter.record.borrow_mut().batches += batches;
        self.report();
        replies.extend(sources.iter().map(|source| source.unwrap_or_else(|place| results[place])));
        !sources.is_empty()
    }
}

#[inline]
fn log(answers: Option<&Answers>, key: Option<Key>, matched: bool, attempt: RunId) {
    if let Some((answers, key)) = answers.zip(key) {
        answers.log.borrow_mut().push(key, matched, attempt);
    }
}

impl Oracle for Asker<'_> {
    fn evaluate(&mut self, rows: &[u32], group: Option<usize>, replies: &mut Vec<bool>) {
        match self.predicate.batch_size() {
            None => self.one_by_one(rows, group, replies),
            Some(_) => {
                while replies.len() < rows.len() && self.one_batch(&rows[replies.len()..], replies)
                {
                }
            }
        }
        self.given += replies.len() as u64;
    }

    fn batch_size(&self) -> usize {
        self.predicate.batch_size().unwrap_or(1)
    }

    fn poll(&mut self) {
        check_for_interrupts();
    }

    fn is_watching(&self) -> bool {
        self.filter.reporter.borrow().is_watching()
    }

    fn progress(&mut self, progress: Progress) {
        let calls = self.filter.record.borrow().calls;
        self.filter.reporter.borrow_mut().update(progress, self.given, calls);
    }
}
