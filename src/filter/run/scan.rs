//! One filter at run time: has its level's rows selected, and returns the chosen ones.

use approx_select::Selection;

use super::explain;
use super::history::Run;
use super::selector::Selector;
use crate::error::check_for_interrupts;
use crate::filter::planned::Expressions;
use crate::pg::{CustomNode, Explain, Node, ScanNode, Slot};
use crate::rows::Rows;

/// The rows that are chosen so far. Under a limit they come in stages, as more are asked for.
#[derive(Default)]
struct Chosen {
    /// The stage that chose each row, from 1, or 0.
    stage_of_row: Vec<u8>,
    stages: u8,
    /// A run that stopped at its limit, with what it gave.
    unfinished: Option<(Run, Selection)>,
}

pub struct Scan<'q> {
    node: ScanNode<'q>,
    selector: Selector<'q>,
    rows: Rows<'q>,
    /// The executor is rechecking rows that this filter has already returned.
    passes_through: bool,
    chosen: Chosen,
    /// The stage that is being returned, and its next row.
    position: (u8, usize),
}

impl<'q> Scan<'q> {
    pub fn new(node: ScanNode<'q>, slot: Slot<'q>) -> Self {
        let (expressions, planned) = Expressions::of(node.plan());
        let rows = Rows::new(node, slot, planned.is_indexed, expressions.predicate);
        let passes_through = planned.has_row_marks && node.is_recheck();
        let selector = Selector::new(node, rows.slot(), expressions, planned);
        if !node.is_explain_only() {
            selector.statement.publish();
        }
        Self { node, rows, passes_through, selector, chosen: Chosen::default(), position: (1, 0) }
    }

    /// Adds a stage. False if the selection is complete.
    #[cold]
    fn choose(&mut self) -> bool {
        check_for_interrupts();
        let run = match self.chosen.unfinished.take() {
            Some((mut run, selection)) => {
                self.selector.resume(&mut run, selection);
                run
            }
            None if self.chosen.stages == 0 => self.selector.start(&mut self.rows),
            None => return false,
        };
        let mut selection = self.selector.select(&mut self.rows, &run);
        let Chosen { stage_of_row, stages, unfinished } = &mut self.chosen;
        *stages += 1;
        let latest = *stages;
        stage_of_row.resize(selection.returned.len(), 0);
        for (stage, is_returned) in
            stage_of_row.iter_mut().zip(std::mem::take(&mut selection.returned))
        {
            *stage = if *stage == 0 && is_returned { latest } else { *stage };
        }
        *unfinished = selection.unfinished.is_some().then_some((run, selection));
        true
    }
}

impl CustomNode for Scan<'_> {
    fn next(&mut self) -> bool {
        if self.passes_through {
            return self.rows.pull();
        }
        loop {
            let (stage, from) = self.position;
            if stage > self.chosen.stages && !self.choose() {
                self.rows.hide();
                return false;
            }
            match memchr::memchr(stage, &self.chosen.stage_of_row[from..]) {
                Some(skipped) => {
                    self.position.1 = from + skipped + 1;
                    self.rows.give((from + skipped) as u32);
                    return true;
                }
                None => self.position = (stage + 1, 0),
            }
        }
    }

    /// With no parameter changed, the same rows are returned again at no cost.
    fn rescan(&mut self) {
        self.position = (1, 0);
        if self.passes_through || self.node.has_new_parameters() {
            self.chosen = Chosen::default();
            self.rows.rescan();
        }
    }

    fn end(&mut self) {
        self.chosen = Chosen::default();
        self.rows.clear();
        if !self.node.is_recheck() {
            self.selector.statement.succeed();
        }
    }

    fn explain(&self, output: Explain, deparse: &dyn Fn(Node) -> String) {
        explain::print(self.node.plan(), &self.selector.filter, output, deparse);
    }
}
