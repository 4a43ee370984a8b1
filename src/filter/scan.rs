//! One filter at run time: reads its level's rows, has them selected, and returns the chosen ones.

use std::ffi::c_int;
use std::rc::Rc;

use approx_learn::Builder;
use approx_select::{Guarantee, Method, Oracle, Population, Request, select};
use hashbrown::HashTable;
use pgrx::pg_sys::{self, CustomScan, ScanState, TupleTableSlot};
use pgrx::{FromDatum, PgLogLevel};
use siphasher::sip128::{Hasher128, SipHasher13};

use super::expression::Expression;
use super::features::Reader;
use super::path::{Expressions, Planned};
use super::predicate::Predicate;
use super::record::Record;
use super::rows::Rows;
use super::statement::{Filter, Statement};
use super::{call, inputs, messages};
use crate::error::{check_for_interrupts, trap};
use crate::pg::{self, raw};
use crate::settings;

/// A notice about cost is worth its noise from this many calls.
const NOTICE_CALLS: u64 = 1000;

/// The pointers are to the node that owns this, and to that node's slot and child.
pub struct Scan {
    node: *mut ScanState,
    slot: *mut TupleTableSlot,
    child: *mut pg_sys::PlanState,
    planned: Planned,
    predicate: Predicate,
    features: Vec<Reader>,
    proxy: Expression,
    has_proxy: bool,
    options: [Expression; 5],
    inputs: Vec<Expression>,
    /// The inputs decide the answer in later scans too. A subquery may read parameters unseen.
    answers_last: bool,
    /// The executor is rechecking rows that this filter has already returned.
    passes_through: bool,
    statement: Rc<Statement>,
    filter: Rc<Filter>,
    rows: Rows,
    /// Which rows to return, once that is decided.
    returned: Option<Vec<bool>>,
    position: usize,
}

impl Scan {
    /// # Safety
    ///
    /// `node` is a filter's node that is being begun, and outlives the result's use.
    pub unsafe fn new(node: *mut ScanState, flags: c_int) -> Self {
        // SAFETY: `path` made the plan, and the executor has set the node's slots and context.
        unsafe {
            let (plan, estate) = ((*node).ps.plan, (*node).ps.state);
            let (expressions, planned) = Expressions::of(&*plan.cast::<CustomScan>());
            let child_flags = flags
                & !((pg_sys::EXEC_FLAG_REWIND | pg_sys::EXEC_FLAG_BACKWARD | pg_sys::EXEC_FLAG_MARK)
                    as c_int);
            (*node).ps.lefttree = trap(|| raw::ExecInitNode((*plan).lefttree, estate, child_flags));
            let compile = |expression| Expression::new(expression, node.cast());
            let statement = Statement::of(estate);
            let features = planned
                .features
                .iter()
                .zip(expressions.features)
                .filter(|(feature, _)| feature.is_readable());
            let features =
                features.map(|(feature, value)| Reader::new(feature, compile(value))).collect();
            let scan = Self {
                node,
                slot: (*node).ss_ScanTupleSlot,
                child: (*node).ps.lefttree,
                predicate: Predicate::new(expressions.predicate, node.cast()),
                features,
                proxy: compile(expressions.proxy),
                has_proxy: !call::is_omitted(expressions.proxy),
                options: expressions.options.map(compile),
                inputs: expressions.inputs.into_iter().map(compile).collect(),
                answers_last: planned.shares_answers
                    && !pg_sys::contain_subplans(expressions.predicate),
                passes_through: planned.has_row_marks && !(*estate).es_epq_active.is_null(),
                filter: statement
                    .filter((*plan).plan_node_id, planned.is_stored && pg::borrows_rights(estate)),
                statement,
                planned,
                rows: Rows::new(),
                returned: None,
                position: 0,
            };
            scan.filter.record.borrow_mut().features =
                scan.features.iter().map(|reader| reader.name.clone()).collect();
            // Options are checked before any node pays, unless they depend on another node.
            let is_known = |&option: &*mut pg_sys::Node| {
                !pg_sys::contain_volatile_functions(option)
                    && !pg_sys::contain_subplans(option)
                    && !pg::contains(option, |node| inputs::is_outer_parameter(node))
            };
            if expressions.options.iter().all(is_known) {
                scan.read_request();
            }
            if flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as c_int == 0 {
                scan.statement.publish();
            }
            scan
        }
    }

    pub fn record(&self) -> Record {
        self.filter.record.borrow().clone()
    }

    /// Puts the next row in the scan slot. False, with the slot empty, if there is none.
    pub fn next(&mut self) -> bool {
        if self.passes_through {
            self.rows.clear();
            return self.load_row();
        }
        if self.returned.is_none() {
            self.returned = Some(self.run());
        }
        let skipped = self
            .returned
            .as_ref()
            .and_then(|returned| returned[self.position..].iter().position(|&keep| keep));
        match skipped {
            Some(skipped) => {
                self.position += skipped + 1;
                self.show(self.position - 1);
            }
            None => self.clear_slot(),
        }
        skipped.is_some()
    }

    /// With no parameter changed, the same rows are returned again at no cost.
    pub fn rescan(&mut self) {
        self.position = 0;
        // SAFETY: the node and its child are begun. A child with changed parameters rescans itself.
        unsafe {
            if self.passes_through || !(*self.node).ps.chgParam.is_null() {
                self.release();
                if (*self.child).chgParam.is_null() {
                    trap(|| raw::ExecReScan(self.child));
                }
            }
        }
    }

    pub fn release(&mut self) {
        self.clear_slot();
        self.rows.clear();
        self.returned = None;
    }

    fn read_request(&self) -> Request {
        // SAFETY: the planner refused options that read a column, and each has its declared type.
        let request =
            unsafe { call::request(self.options.each_ref().map(|option| option.value())) };
        self.filter.record.borrow_mut().request = Some(request);
        request
    }

    fn run(&mut self) -> Vec<bool> {
        let request = self.read_request();
        let (seed, spent, is_first) = {
            let mut record = self.filter.record.borrow_mut();
            (record.start(), record.calls, record.runs == 1)
        };
        if self.planned.features.iter().any(|feature| feature.is_named())
            && request.method == Method::Supg
            && is_first
        {
            messages::unused_features().emit(PgLogLevel::WARNING);
        }
        let (population, keys) = self.load(&request);
        let outcome = select(
            &request.after_spending(spent),
            &population,
            &mut Asker { scan: self, keys },
            seed,
        );
        self.statement.publish();
        self.filter
            .record
            .borrow_mut()
            .finish(&outcome, request.guarantee() != Guarantee::Exact && self.has_proxy);
        let calls = self.record().calls;
        let selection = outcome.unwrap_or_else(|shortfall| {
            messages::budget_spent(request.budget.unwrap_or(0), calls, &shortfall).raise()
        });
        if selection.report.near_recall_floor && calls >= NOTICE_CALLS && is_first {
            messages::near_floor(calls, selection.report.rows_considered).emit(PgLogLevel::NOTICE);
        }
        selection.returned
    }

    /// Stores the level's rows. Gives their scores, twins and features, and a digest of each one's inputs.
    fn load(&mut self, request: &Request) -> (Population, Vec<u128>) {
        let uses_scores = request.guarantee() != Guarantee::Exact;
        let (mut population, mut keys) = (Population::default(), Vec::<u128>::new());
        let mut first_rows: HashTable<u32> = HashTable::new();
        let features = if request.uses_features() { self.features.len() } else { 0 };
        let mut builder = Builder::new(
            self.features[..features].iter().map(|reader| (reader.name.clone(), reader.kind())),
        );
        while self.load_row() {
            if self.rows.len() > settings::max_rows() {
                messages::too_many_rows(settings::max_rows()).raise();
            }
            let row = self.rows.len() as u32 - 1;
            // SAFETY: the slot holds a row, and the proxy is a float8.
            let score = unsafe {
                uses_scores.then(|| f64::from_datum(self.proxy.value()?, false)).flatten()
            };
            population.scores.push(score.unwrap_or(f64::NAN));
            for (index, reader) in self.features[..features].iter().enumerate() {
                // SAFETY: the slot holds a row.
                unsafe { reader.read(|value| builder.push(index, value)) };
            }
            if builder.bytes() > settings::max_feature_bytes() {
                messages::features_too_large().raise();
            }
            let mut first = row;
            if self.planned.shares_answers {
                let key = self.digest();
                keys.push(key);
                let entry = first_rows.entry(
                    key as u64,
                    |&row| keys[row as usize] == key,
                    |&row| keys[row as usize] as u64,
                );
                first = *entry.or_insert(row).get();
                population
                    .known
                    .extend(self.filter.answers.borrow().get(&key).map(|&matched| (row, matched)));
            }
            population.first_twin.push(first);
        }
        self.filter.record.borrow_mut().rows_considered += self.rows.len() as u64;
        population.retrieve_cost = self.planned.retrieve_cost;
        if features > 0 || request.method == Method::Groups {
            population.features =
                Some(builder.finish(&population.scores, &mut check_for_interrupts));
        }
        (population, keys)
    }

    /// 128 bits under a secret key, so that no two different inputs are taken for equal.
    fn digest(&self) -> u128 {
        let mut hasher = SipHasher13::new_with_key(&self.filter.secret);
        // SAFETY: only called while the slot holds a row.
        self.inputs.iter().for_each(|input| unsafe { input.hash(&mut hasher) });
        hasher.finish128().as_u128()
    }

    /// Stores the child's next row, and puts it in the scan slot.
    fn load_row(&mut self) -> bool {
        check_for_interrupts();
        self.clear_slot();
        // SAFETY: this is `ExecProcNode`. The scan slot has the child's columns.
        unsafe {
            let child = self.child;
            if !(*child).chgParam.is_null() {
                trap(|| raw::ExecReScan(child));
            }
            let produce = (*child).ExecProcNode.expect("a begun node can be run");
            let row = trap(|| produce(child));
            let is_row =
                !row.is_null() && u32::from((*row).tts_flags) & pg_sys::TTS_FLAG_EMPTY == 0;
            if is_row {
                self.rows.push(row, self.slot);
            }
            is_row
        }
    }

    fn show(&mut self, row: usize) {
        self.clear_slot();
        // SAFETY: the scan slot is virtual, and has the stored rows' columns.
        unsafe { self.rows.read(row, self.slot) }
    }

    /// Lets go of the current row, and of all that was computed from it.
    fn clear_slot(&mut self) {
        // SAFETY: the node is begun, and no value from its per-row memory is held across rows.
        unsafe {
            let context = (*self.node).ps.ps_ExprContext;
            pg_sys::ExecClearTuple(self.slot);
            pg_sys::MemoryContextReset((*context).ecxt_per_tuple_memory);
            (*context).ecxt_scantuple = self.slot;
        }
    }
}

struct Asker<'a> {
    scan: &'a mut Scan,
    keys: Vec<u128>,
}

impl Oracle for Asker<'_> {
    fn evaluate(&mut self, row: u32, group: Option<usize>) -> bool {
        let scan = &mut *self.scan;
        scan.show(row as usize);
        scan.filter.record.borrow_mut().calls += 1;
        // SAFETY: the slot holds the row.
        let matched = unsafe { scan.predicate.holds(group) };
        if scan.answers_last {
            scan.filter.answers.borrow_mut().insert(self.keys[row as usize], matched);
        }
        matched
    }

    fn poll(&mut self) {
        check_for_interrupts();
    }
}
