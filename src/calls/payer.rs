//! Pays for the answers that a method asks for, and logs each as soon as it is known.

use std::collections::{HashMap, VecDeque};

use approx_answers::{Key, RunId};

use super::meter::Journal;
use super::{Account, Answers, Paid, Predicate, batch};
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
    journal: Journal,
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
            Some(_) => replies.extend(self.in_batches(rows).into_iter().map_while(|answer| answer)),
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
        if let Some((answers, key)) = self.answers.zip(key) {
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

    /// Begins rows until some function has a full batch, and goes on with those that it answers.
    fn in_batches(&mut self, rows: &[u32]) -> Vec<Option<bool>> {
        let (meter, mut answers) =
            (std::rc::Rc::clone(&self.predicate.meter), vec![None; rows.len()]);
        let (mut ready, mut waiting, mut next) = (VecDeque::new(), HashMap::new(), 0);
        loop {
            // A row is begun only if it cannot take the calls that an earlier one needs.
            let has_room =
                meter.calls_left() / self.predicate.calls_per_row[1] > waiting.len() as u64;
            let may_begin = next < rows.len() && (waiting.is_empty() || has_room);
            let due = meter.queue.borrow_mut().take(ready.is_empty() && !may_begin);
            let mut begun: Begun = if let Some(calls) = due {
                meter.charge(calls.len() as u64);
                self.account().add(|bill| bill.batches += 1);
                for (call, result) in calls.iter().zip(batch::send(&calls)) {
                    for mut begun in
                        call.places.iter().filter_map::<Begun, _>(|place| waiting.remove(place))
                    {
                        meter.deliver(call, &result, &mut begun.journal);
                        ready.push_back(begun);
                    }
                }
                continue;
            } else if let Some(begun) = ready.pop_front() {
                self.rows.show(rows[begun.journal.place]);
                begun
            } else if may_begin {
                let (key, free) = self.look_at(rows[next]);
                (answers[next], next) = (free, next + 1);
                if free.is_some() {
                    continue;
                }
                Begun { key, part: 0, journal: Journal::new(next - 1) }
            } else {
                return answers;
            };
            meter.journal.replace(std::mem::take(&mut begun.journal));
            let answer = self.predicate.resume(self.rows.slot(), &mut begun.part);
            begun.journal = meter.journal.take();
            answers[begun.journal.place] = answer.inspect(|&matched| self.log(begun.key, matched));
            if answer.is_none() {
                waiting.insert(begun.journal.place, begun);
            } else if ready.is_empty() {
                self.account().report();
            }
        }
    }
}
