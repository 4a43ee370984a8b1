//! One filter at run time: has its level's rows selected, and returns the chosen ones.

use approx_select::{Page, Selection, Walk};

use super::history::Run;
use super::recheck::Identifier;
use super::selector::{Selector, Start};
use super::{explain, input};
use crate::error::check_for_interrupts;
use crate::filter::planned::Expressions;
use crate::pg::{CustomNode, Explain, Node, ScanNode, Slot};
use crate::rows::Rows;

/// How more rows are found.
#[derive(Default)]
enum Rest {
    #[default]
    Unread,
    /// A run that stopped at its limit, with what it gave.
    Search(Run, Selection),
    Walk(Run, Walk),
    None,
}

/// The rows that are chosen so far. Under a limit they come in stages, as more are asked for.
#[derive(Default)]
struct Chosen {
    /// The stage that chose each row, from 1, or 0. It may end before the rows do.
    stage_of_row: Vec<u8>,
    stages: u8,
    /// One for each row, if there may be a recheck.
    digests: Vec<u64>,
    rest: Rest,
}

pub struct Scan<'q> {
    node: ScanNode<'q>,
    selector: Selector<'q>,
    rows: Rows<'q>,
    identifier: Option<Identifier<'q>>,
    is_ordered: bool,
    chosen: Chosen,
    /// The stage that is being returned, and its next row.
    position: (u8, usize),
}

impl<'q> Scan<'q> {
    pub fn new(node: ScanNode<'q>, slot: Slot<'q>) -> Self {
        input::check(node);
        let (expressions, planned) = Expressions::of(node.plan());
        let rows = Rows::new(node, slot, planned.is_indexed, &expressions.of_stored_rows());
        let identifier = planned
            .may_be_rechecked
            .then(|| Identifier::new(node, expressions.predicate))
            .flatten();
        let is_ordered = planned.is_ordered();
        let selector = Selector::new(node, rows.slot(), expressions, planned);
        if !node.is_explain_only() {
            selector.statement.publish();
        }
        let (chosen, position) = (Chosen::default(), (1, 0));
        Self { node, selector, rows, identifier, is_ordered, chosen, position }
    }

    /// Chooses more rows, or finds that there are none. False if the selection is complete.
    fn choose(&mut self) -> bool {
        check_for_interrupts();
        match std::mem::replace(&mut self.chosen.rest, Rest::None) {
            Rest::Unread => self.start(),
            Rest::Search(mut run, selection) => {
                self.selector.resume(&mut run, selection);
                self.select(run);
            }
            Rest::Walk(run, walk) => self.step(run, walk),
            Rest::None => return false,
        }
        true
    }

    #[cold]
    fn start(&mut self) {
        let Start { run, page, digests } =
            self.selector.start(&mut self.rows, self.identifier.as_ref());
        self.chosen.digests = digests;
        let Some(page) = page else { return self.select(run) };
        let walk = match self.node.is_recheck() {
            true => self.walk_again(&run),
            false => Walk::new(&run.request, &run.population, page),
        };
        self.chosen.stages += 1;
        self.chosen.rest = Rest::Walk(run, walk);
    }

    /// A walk that pays only for rows with no verdict. Unless the order matters, those that were
    /// selected make a stage before it, so that a limit above gets the rows that it got before.
    fn walk_again(&mut self, run: &Run) -> Walk {
        let mut walk = Walk::new(&run.request, &run.population, Page::default());
        let mut verdicts = self.selector.filter.verdicts.borrow_mut();
        for (row, &digest) in (0..).zip(&self.chosen.digests) {
            let verdict = verdicts.find(digest);
            if let Some(is_selected) = verdict {
                walk.decide(row, is_selected && self.is_ordered);
            }
            if !self.is_ordered {
                self.chosen.stage_of_row.push((verdict == Some(true)).into());
            }
        }
        self.chosen.stages = (!self.is_ordered).into();
        walk
    }

    /// Adds a stage.
    #[cold]
    fn select(&mut self, run: Run) {
        let mut selection = self.selector.select(&mut self.rows, &run);
        let Chosen { stage_of_row, stages, digests, rest } = &mut self.chosen;
        let returned = std::mem::take(&mut selection.returned);
        let mut verdicts = self.selector.filter.verdicts.borrow_mut();
        for (&digest, &is_returned) in digests.iter().zip(&returned) {
            if is_returned || selection.unfinished.is_none() {
                verdicts.push(digest, is_returned);
            }
        }
        *stages += 1;
        stage_of_row.resize(returned.len(), 0);
        for (stage, is_returned) in stage_of_row.iter_mut().zip(returned) {
            *stage = if *stage == 0 && is_returned { *stages } else { *stage };
        }
        if selection.unfinished.is_some() {
            *rest = Rest::Search(run, selection);
        }
    }

    /// Adds the walk's next row to the last stage.
    fn step(&mut self, run: Run, mut walk: Walk) {
        let from = walk.position();
        let found = self.selector.step(&mut self.rows, &run, &mut walk);
        let Chosen { stage_of_row, stages, digests, rest } = &mut self.chosen;
        let mut verdicts = self.selector.filter.verdicts.borrow_mut();
        // A budget that ended a finished walk has dropped all the rows that were left.
        let to = if walk.is_finished() { digests.len() } else { walk.position() as usize };
        for (row, &digest) in (from..).zip(digests.get(from as usize..to).unwrap_or_default()) {
            verdicts.push(digest, Some(row) == found);
        }
        if let Some(row) = found.map(|row| row as usize) {
            stage_of_row.resize(stage_of_row.len().max(row + 1), 0);
            stage_of_row[row] = *stages;
            *rest = Rest::Walk(run, walk);
        }
    }
}

impl CustomNode for Scan<'_> {
    fn next(&mut self) -> bool {
        loop {
            let (stage, from) = self.position;
            if let Some(skipped) = memchr::memchr(stage, &self.chosen.stage_of_row[from..]) {
                self.position.1 = from + skipped + 1;
                self.rows.give((from + skipped) as u32);
                return true;
            } else if stage < self.chosen.stages {
                self.position = (stage + 1, 0);
            } else if !self.choose() {
                self.rows.hide();
                return false;
            }
        }
    }

    /// With no parameter changed, the same rows are returned again at no cost.
    fn rescan(&mut self) {
        self.position = (1, 0);
        if self.node.has_new_parameters() {
            self.chosen = Chosen::default();
            self.rows.rescan();
        }
    }

    fn end(&mut self) {
        self.chosen = Chosen::default();
        self.rows.clear();
        self.selector.meter().models.warn_of_unanswered();
        if !self.node.is_recheck() {
            self.selector.statement.succeed();
        }
    }

    fn explain(&self, output: Explain, deparse: &dyn Fn(Node) -> String) {
        explain::print(self.node.plan(), &self.selector.filter, output, deparse);
    }
}

/// The report outlives the statement, and the verdicts need not.
impl Drop for Scan<'_> {
    fn drop(&mut self) {
        if self.selector.is_original {
            self.selector.filter.verdicts.take();
        }
    }
}
