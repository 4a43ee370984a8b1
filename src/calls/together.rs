//! Evaluates many rows at once, so that their calls are paid for together: by a batch function, or
//! in a model's window of requests. A row goes on as soon as its own call is answered.

use std::collections::{HashMap, VecDeque};

use super::batch;
use super::meter::{Journal, Meter};

/// What is to be done for each of some rows, which it knows by their places.
pub(super) trait Evaluation {
    /// What it keeps of a row that has begun.
    type Begun;

    /// The rows that can be under way at once without one taking the calls that an earlier one needs.
    fn room(&self) -> u64;

    /// Shows a row. None if that has settled it.
    fn begin(&mut self, place: usize) -> Option<Self::Begun>;

    fn show(&mut self, place: usize);

    /// Goes on with the row that is shown. False if it must wait for a call, or the calls ran out.
    fn resume(&mut self, place: usize, row: &mut Self::Begun) -> bool;
}

/// Ends the requests that an error or a cancel leaves in flight.
struct Abandon<'a>(&'a Meter);

impl Drop for Abandon<'_> {
    fn drop(&mut self) {
        self.0.requests.take();
    }
}

/// Evaluates the first `rows` places, for as far as the calls go.
pub(super) fn evaluate<E: Evaluation>(meter: &Meter, rows: usize, work: &mut E) {
    let _abandon = Abandon(meter);
    let (mut ready, mut next) = (VecDeque::new(), 0);
    let mut waiting: HashMap<usize, (Journal, E::Begun)> = HashMap::new();
    loop {
        let requests = meter.requests.borrow();
        let (is_busy, is_failing, is_neglected) =
            (requests.is_busy(), requests.is_failing(), requests.is_neglected());
        let may_begin = next < rows
            && requests.has_room()
            && (waiting.is_empty() || work.room() > waiting.len() as u64);
        drop(requests);
        let is_stuck = ready.is_empty() && !may_begin;
        let due =
            if is_failing { None } else { meter.queue.borrow_mut().take(is_stuck && !is_busy) };
        let answered = if let Some(calls) = due {
            meter.charge_for(&calls[0].terms, calls.len() as u64);
            meter.account.add(|bill| bill.batches += 1);
            let results = batch::send(&calls);
            calls
                .into_iter()
                .zip(results)
                .inspect(|(call, result)| meter.keep(call, result))
                .collect()
        } else if is_busy && is_stuck || is_neglected && ready.is_empty() {
            meter.requests.borrow_mut().advance(meter, is_stuck)
        } else if is_stuck {
            return meter.requests.take().close();
        } else {
            let row = ready
                .pop_front()
                .inspect(|own: &(Journal, _)| work.show(own.0.place))
                .or_else(|| {
                    next += 1;
                    Some((Journal::new(next - 1), work.begin(next - 1)?))
                });
            if let Some((journal, mut begun)) = row {
                let place = journal.place;
                meter.journal.replace(journal);
                let has_ended = work.resume(place, &mut begun);
                let journal = meter.journal.take();
                if !has_ended {
                    waiting.insert(place, (journal, begun));
                } else if ready.is_empty() {
                    meter.account.report();
                }
            }
            continue;
        };
        for (call, result) in answered {
            for (mut journal, begun) in call.places.iter().filter_map(|place| waiting.remove(place))
            {
                journal.resume(&call, &result);
                ready.push_back((journal, begun));
            }
        }
    }
}
