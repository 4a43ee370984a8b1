//! A filter's compiled expressions, and the steps that choose its rows with them.

use std::cell::{OnceCell, RefCell};
use std::rc::Rc;

use approx_select::{Limit, Method, Report, Request, Selection, Shortfall, select};
use pgrx::PgLogLevel;
use pgrx::pg_sys::{self, PlanState};

use super::draw::Run;
use super::limit::Demand;
use super::load::Loader;
use crate::calls::answers::{self, Answers, mix};
use crate::calls::asker::Asker;
use crate::calls::inputs;
use crate::calls::predicate::Predicate;
use crate::calls::statement::{Filter, Statement};
use crate::catalog::{Memory, Registration};
use crate::filter::messages;
use crate::filter::plan::call;
use crate::filter::planned::{Expressions, Planned};
use crate::filter::prefilters::{Arrangement, Screen};
use crate::rows::Rows;
use crate::rows::expression::Expression;
use crate::rows::features::Reader;
use crate::{pg, settings};

/// A notice about cost is worth its noise from this many calls.
const NOTICE_CALLS: u64 = 1000;

pub struct Selector {
    planned: Planned,
    predicate: Predicate,
    features: Vec<Reader>,
    proxy: Option<Expression>,
    tests: Vec<Expression>,
    /// How the latest request uses the prefilters.
    arrangement: RefCell<Option<(Request, Rc<Arrangement>)>>,
    options: [Expression; 5],
    inputs: Vec<Expression>,
    fixed: Vec<Expression>,
    demand: Option<Demand>,
    /// The inputs decide the answer in later scans too. A subquery may read parameters unseen.
    answers_last: bool,
    memories: Option<Vec<Memory>>,
    /// Found when the first row is, since that computes the fixed values.
    answers: OnceCell<Answers>,
    has_warned: bool,
    pub statement: Rc<Statement>,
    pub filter: Rc<Filter>,
}

impl Selector {
    /// # Safety
    ///
    /// `node` is being begun for the plan that has these expressions, and outlives the result's use.
    pub unsafe fn new(
        node: *mut PlanState,
        expressions: Expressions,
        mut planned: Planned,
    ) -> Self {
        // SAFETY: as the caller promises.
        unsafe {
            let compile = |expression| Expression::new(expression, node);
            let statement = Statement::of((*node).state);
            let hides_values = planned.is_stored && pg::borrows_rights((*node).state);
            // Such a column may be closed to the caller, and there is no name to set its answers apart by.
            planned
                .template
                .take_if(|template| hides_values && template.sources.iter().any(Option::is_none));
            let registrations = Registration::all(pg::Arena::current().at(expressions.predicate));
            let features = planned
                .features
                .iter()
                .zip(expressions.features)
                .filter(|(feature, _)| feature.is_readable());
            let selector = Self {
                predicate: Predicate::new(expressions.predicate, node, &registrations),
                features: features
                    .map(|(feature, value)| Reader::new(feature, compile(value)))
                    .collect(),
                proxy: (!call::is_omitted(expressions.proxy)).then(|| compile(expressions.proxy)),
                tests: expressions.tests.into_iter().map(compile).collect(),
                arrangement: RefCell::default(),
                options: expressions.options.map(compile),
                inputs: expressions.inputs.into_iter().map(compile).collect(),
                fixed: expressions.fixed.into_iter().map(compile).collect(),
                demand: Demand::on(node, planned.is_existence_test),
                answers_last: !pg_sys::contain_subplans(expressions.predicate),
                memories: planned
                    .template
                    .as_ref()
                    .and_then(|template| answers::memories(template, &registrations)),
                answers: OnceCell::new(),
                has_warned: false,
                filter: statement.filter((*(*node).plan).plan_node_id, hides_values),
                statement,
                planned,
            };
            let mut record = selector.filter.record.borrow_mut();
            record.features = selector.features.iter().map(|reader| reader.name.clone()).collect();
            (record.batch_size, record.is_remembered) =
                (selector.predicate.batch_size(), selector.memories.is_some());
            record.has_limit = selector.demand.is_some();
            drop(record);
            // Options are checked before any node pays, unless they depend on another node.
            let is_known = |&option: &*mut pg_sys::Node| {
                !pg_sys::contain_volatile_functions(option)
                    && !pg_sys::contain_subplans(option)
                    && !pg::contains(option, |node| inputs::is_outer_parameter(node))
            };
            if expressions.options.iter().all(is_known) {
                selector.read_request();
            }
            selector
        }
    }

    fn read_request(&self) -> (Request, Rc<Arrangement>) {
        // SAFETY: the planner refused options that read a column, and each has its declared type.
        let request =
            unsafe { call::request(self.options.each_ref().map(|option| option.value())) };
        let mut latest = self.arrangement.borrow_mut();
        latest.take_if(|latest| latest.0 != request);
        let arrange = || {
            (
                request,
                Rc::new(self.planned.prefilters.arrange(
                    &request,
                    self.planned.prospect.distinct,
                    self.demand.is_some(),
                )),
            )
        };
        let arrangement = Rc::clone(&latest.get_or_insert_with(arrange).1);
        let mut record = self.filter.record.borrow_mut();
        (record.request, record.prefilters) = (Some(request), Some(Rc::clone(&arrangement)));
        (request, arrangement)
    }

    fn answers(&self) -> Option<&Answers> {
        let find = || match &self.planned.template {
            Some(template) => Answers::shared(
                template,
                [&self.inputs, &self.fixed],
                self.memories.as_deref(),
                &self.statement,
            ),
            None => Answers::private(&self.inputs, Rc::clone(&self.filter.log)),
        };
        self.planned.shares_answers.then(|| self.answers.get_or_init(find))
    }

    /// Reads the rows, and pays for none yet.
    pub fn start(&mut self, rows: &mut Rows) -> Run {
        let (request, arrangement) = self.read_request();
        let (seed, is_first) = {
            let mut record = self.filter.record.borrow_mut();
            (record.start(), record.runs == 1)
        };
        if is_first
            && request.method == Method::Supg
            && self.planned.features.iter().any(|feature| feature.is_named())
        {
            messages::unused_features().emit(PgLogLevel::WARNING);
        }
        if !self.answers_last {
            self.filter.log.take();
        }
        let limit = self.demand.as_ref().and_then(Demand::limit);
        // Even an exact query meets a limit sooner by trying the likeliest rows first.
        let uses_scores = !request.is_exact() || limit.is_some() && request.method != Method::Exact;
        let loader = Loader {
            proxy: self.proxy.as_ref().filter(|_| uses_scores && !arrangement.is_screen()),
            screen: Screen { arrangement: &arrangement, tests: &self.tests },
            features: if request.uses_features() { &self.features } else { &[] },
            inputs: &self.inputs,
        };
        let mut loaded = loader.load(rows, &request, || self.answers());
        loaded.fingerprint =
            mix(loaded.fingerprint, self.predicate.batch_size().unwrap_or(1) as u64);
        loaded.population.retrieve_cost = self.planned.retrieve_cost;
        let count = loaded.population.scores.len() as u64;
        let answers = if count == 0 { None } else { self.answers() };
        let run = Run::new(self.affordable(request), loaded, limit, answers, seed);
        if let Some(answers) = answers {
            answers.log.borrow_mut().reserve(count as usize);
        }
        let mut record = self.filter.record.borrow_mut();
        record.has_scores = loader.proxy.is_some();
        record.rows_considered += count;
        record.answers_reused += run.reused;
        record.seed = run.attempt.seed;
        run
    }

    /// The request with what is left of its budget and of the statement's.
    fn affordable(&self, request: Request) -> Request {
        let request = request.after_spending(self.filter.record.borrow().calls);
        self.statement.calls_left().map_or(request, |calls| request.capped(calls))
    }

    pub fn select(&mut self, rows: &mut Rows, run: &Run) -> Selection {
        let budget = self.filter.record.borrow().request.and_then(|request| request.budget);
        let mut asker = Asker {
            rows,
            predicate: &mut self.predicate,
            inputs: &self.inputs,
            answers: self.answers.get(),
            looks_back: run.looks_back,
            attempt: run.attempt,
            filter: &self.filter,
            statement: &self.statement,
            budget,
            given: 0,
        };
        // The asker keeps a budget that does not steer the method, since only it knows what is free.
        let request = run.request.unbudgeted().unwrap_or(run.request);
        let outcome = select(&request, &run.population, &mut asker, run.coins());
        self.statement.publish();
        self.filter.record.borrow_mut().finish(&outcome);
        let (calls, is_first) = {
            let record = self.filter.record.borrow();
            (record.calls, record.runs == 1)
        };
        let selection = outcome.unwrap_or_else(|shortfall| self.refuse(budget, calls, &shortfall));
        if let Some(Answers { log, shelf: Some(shelf), .. }) = self.answers.get() {
            log.borrow_mut().store(shelf);
        }
        let Report { proven_precision, proven_recall, .. } = selection.report;
        if run.request.method == Method::Prefilters
            && selection.unfinished.is_none()
            && (request.goal.precision() > Some(proven_precision)
                || request.goal.recall() > Some(proven_recall))
            && !std::mem::replace(&mut self.has_warned, true)
        {
            messages::too_few_matches().emit(PgLogLevel::WARNING);
        }
        if selection.report.near_recall_floor
            && calls >= NOTICE_CALLS
            && is_first
            && pg::client_has_rights()
        {
            messages::near_floor(calls, selection.report.rows_considered).emit(PgLogLevel::NOTICE);
        }
        selection
    }

    /// Readies a run that stopped at its limit to find twice as many rows.
    pub fn resume(&self, run: &mut Run, selection: Selection) {
        let asked = self.filter.record.borrow().request.expect("the run has read it");
        run.request = self.affordable(asked);
        run.population.limit =
            Some(Limit { rows: 2 * selection.report.rows_returned, is_final: false });
        run.population.known = selection.unfinished.unwrap_or_default();
    }

    fn refuse(&self, budget: Option<u64>, calls: u64, shortfall: &Shortfall) -> ! {
        let own = budget.filter(|budget| {
            self.statement.calls_left().is_none_or(|left| budget.saturating_sub(calls) <= left)
        });
        match own {
            Some(budget) => messages::budget_spent(budget, calls, shortfall),
            None => messages::cap_reached(settings::max_calls().unwrap_or(0), calls, shortfall),
        }
        .raise()
    }
}
