//! Takes a method's questions to the payer.

use approx_select::{Oracle, Progress};

use crate::calls::Payer;
use crate::error::check_for_interrupts;

pub struct PaidOracle<'a, 'q> {
    pub payer: Payer<'a, 'q>,
    /// The answers given to the method, free or not.
    pub given: u64,
}

impl Oracle for PaidOracle<'_, '_> {
    fn evaluate(&mut self, rows: &[u32], group: Option<usize>, replies: &mut Vec<bool>) {
        self.payer.evaluate(rows, group, replies);
        self.given += replies.len() as u64;
    }

    fn batch_size(&self) -> usize {
        self.payer.batch_size()
    }

    fn poll(&mut self) {
        check_for_interrupts();
        self.payer.account().report_between_calls();
    }

    fn is_watching(&self) -> bool {
        self.payer.account().is_watched()
    }

    fn progress(&mut self, progress: Progress) {
        let has_recall = !self.payer.account().bill().has_unjudged_rows;
        let proven = [
            Some(("precision", progress.proven_precision)),
            has_recall.then_some(("recall", progress.proven_recall)),
        ];
        let since = self.given - progress.calls;
        self.payer.account().expect(proven, progress.calls_needed.saturating_sub(since));
    }
}
