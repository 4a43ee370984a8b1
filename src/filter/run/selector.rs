//! A filter's compiled expressions, and the steps that choose its rows with them.

use std::cell::RefCell;
use std::rc::Rc;

use approx_answers::mix;
use approx_select::{
    Limit, Method, Oracle, Page, Report, Request, Selection, Shortfall, Walk, select,
};
use pgrx::PgLogLevel;

use super::history::Run;
use super::limit::Demand;
use super::load::Loader;
use super::oracle::PaidOracle;
use super::recheck::Identifier;
use super::record::{Filter, Record};
use crate::calls::scores::PaidScore;
use crate::calls::{Answers, Meter, Models, Paid, Payer, Predicate, Statement, inputs};
use crate::catalog::Registration;
use crate::error::with_hint;
use crate::filter::messages;
use crate::filter::plan::call;
use crate::filter::planned::{Expressions, Planned};
use crate::filter::prefilters::{Arrangement, Screen};
use crate::pg::{self, Expression, Node, ScanNode, Slot};
use crate::rows::Rows;
use crate::rows::features::Reader;
use crate::settings;

/// A notice about cost is worth its noise from this many calls.
const NOTICE_CALLS: u64 = 1000;

/// A level's rows, read and not yet paid for.
pub struct Start {
    pub run: Run,
    /// Given if they are to be walked through.
    pub page: Option<Page>,
    pub digests: Vec<u64>,
}

pub struct Selector<'q> {
    planned: Planned,
    predicate: Predicate<'q>,
    paid: Paid<'q>,
    features: Vec<Reader<'q>>,
    proxy: Option<Expression<'q>>,
    /// For the proxy and then each feature, if it is paid for.
    paid_scores: Vec<Option<PaidScore>>,
    tests: Vec<Expression<'q>>,
    /// How the latest request uses the prefilters.
    arrangement: RefCell<Option<(Request, Rc<Arrangement>)>>,
    options: [Expression<'q>; 5],
    demand: Option<Demand<'q>>,
    has_warned: bool,
    /// False in a recheck, which adds nothing but its calls to the report.
    pub is_original: bool,
    pub statement: Rc<Statement>,
    pub filter: Rc<Filter>,
}

impl<'q> Selector<'q> {
    pub fn new(
        node: ScanNode<'q>,
        slot: &Slot,
        expressions: Expressions<'q>,
        mut planned: Planned,
    ) -> Self {
        let (compile, statement) = (node.compiler(), Statement::of(node));
        let compile_all = |all: Vec<Node<'q>>| Vec::from_iter(all.into_iter().map(&compile));
        let hides_values = planned.is_stored && node.borrows_rights();
        let registrations = Registration::all(expressions.predicate);
        let models = Models::new(node, std::mem::take(&mut planned.operands), hides_values);
        let asked =
            [&[expressions.predicate, expressions.proxy], &expressions.features[..]].concat();
        let surveyed = models.survey(node, slot, &asked);
        let features = planned.features.iter().zip(expressions.features);
        let features = features.filter(|(feature, _)| feature.is_readable());
        let features =
            Vec::from_iter(features.map(|(feature, value)| Reader::new(feature, compile(value))));
        let proxy = (!expressions.proxy.is_null_constant()).then(|| compile(expressions.proxy));
        let filter = statement.report(node, "approx.filter", |account| {
            let is_paged = planned.is_paged && !planned.is_ordered();
            let seed = if is_paged { settings::lasting_seed() } else { statement.seed };
            let mut record = Record::new(account.number, seed, hides_values);
            record.is_walk = planned.is_ordered();
            Filter { account, record: record.into(), verdicts: RefCell::default() }
        });
        let meter = Meter::new(Rc::clone(&filter.account), Rc::clone(&statement), models);
        let paid_score = |score: &Expression<'q>| {
            let calls = &surveyed[asked.iter().position(|&own| own == score.source())?];
            PaidScore::of(score, expressions.predicate, calls, &meter)
        };
        let paid_features = features.iter().map(|reader| paid_score(reader.expression()));
        let paid_scores =
            std::iter::once(proxy.as_ref().and_then(paid_score)).chain(paid_features).collect();
        let others = Vec::from_iter(proxy.iter().chain(features.iter().map(Reader::expression)));
        let selector = Self {
            predicate: Predicate::new(
                expressions.predicate,
                node,
                &others,
                &registrations,
                &surveyed[0],
                Rc::clone(&meter),
            ),
            features,
            proxy,
            paid_scores,
            tests: compile_all(expressions.tests),
            arrangement: RefCell::default(),
            options: expressions.options.map(&compile),
            paid: Paid::new(
                node,
                meter,
                std::mem::take(&mut planned.template),
                [expressions.inputs, expressions.fixed].map(compile_all),
                &registrations,
                &surveyed[0],
            ),
            demand: Demand::on(node, &planned),
            has_warned: false,
            is_original: !node.is_recheck(),
            filter,
            statement,
            planned,
        };
        let mut record = selector.filter.record.borrow_mut();
        record.features = selector.features.iter().map(|reader| reader.name.clone()).collect();
        record.batch_size = selector.predicate.batch_size();
        record.has_batch_function =
            record.batch_size.is_some() && registrations.iter().any(|own| own.1.batch.is_some());
        record.is_remembered = selector.paid.is_remembered();
        record.has_limit = selector.demand.is_some();
        record.costs = selector.planned.costs.with_models(&surveyed[0]);
        record.calls_models = surveyed.iter().any(|calls| !calls.is_empty());
        drop(record);
        // Options are checked before any node pays, unless they depend on another node.
        let is_known = |option: &Node| {
            !option.has_volatile_function()
                && !option.has_subquery()
                && !option.walk().any(inputs::is_outer_parameter)
        };
        if expressions.options.iter().all(is_known) {
            selector.read_request(slot);
        }
        selector
    }

    fn read_request(&self, slot: &Slot) -> (Request, Rc<Arrangement>) {
        let request = call::request(self.options.each_ref().map(|option| option.value(slot)));
        self.predicate.meter.budget.set(request.budget);
        // It would return rows whose calls are still to be made, with the budget perhaps spent.
        let is_limited = request.budget.is_some() && !request.is_exact();
        if self.predicate.is_in_output && is_limited && request.goal.precision() != Some(1.0) {
            messages::repeated_in_output().raise();
        }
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
        let has_limit = self.demand.is_some() && !self.planned.is_ordered();
        let (has_proxy, features) = self.scores_used(&request, &arrangement, has_limit);
        let used = &self.paid_scores[usize::from(!has_proxy)..=features.len()];
        record.paid_scores = used.iter().flatten().copied().collect();
        (request, arrangement)
    }

    /// Whether a request computes the proxy, and the features that it does.
    fn scores_used(
        &self,
        request: &Request,
        arrangement: &Arrangement,
        has_limit: bool,
    ) -> (bool, &[Reader<'q>]) {
        // Even an exact query meets a limit sooner by trying the likeliest rows first.
        let uses_scores = !request.is_exact() || has_limit && request.method != Method::Exact;
        (
            uses_scores && !arrangement.is_screen(),
            if request.uses_features() { &self.features } else { &[] },
        )
    }

    pub fn meter(&self) -> &Meter {
        &self.predicate.meter
    }

    fn answers(&self, slot: &Slot) -> Option<&Answers<'q>> {
        self.paid.answers(slot)
    }

    /// Reads the rows, and pays for none yet.
    pub fn start(&mut self, rows: &mut Rows, identifier: Option<&Identifier>) -> Start {
        let (request, arrangement) = self.read_request(rows.slot());
        let seed = match self.is_original {
            true => self.count_run(&request),
            false => (self.statement.seed, 0),
        };
        self.paid.start_scan();
        self.statement.follow_client();
        let (demand, slot) = (self.demand.as_ref(), rows.slot());
        let screen = Screen { arrangement: &arrangement, tests: &self.tests };
        // A plan of prefilters that needs no call selects the same rows for every page.
        let selected_rows = match (self.is_original, self.planned.is_ordered()) {
            (false, _) => 0,
            (true, true) if !screen.screening().accepts_unseen => {
                // Scores are computed only if they are likely to be used.
                let uncut = demand.map_or(0, |demand| demand.uncut_rows(slot));
                if uncut as f64 >= self.planned.prospect.rows { uncut } else { 0 }
            }
            (true, _) => usize::MAX,
        };
        let page = demand.map_or(Page::default(), |demand| demand.page(slot));
        let limit = demand.filter(|_| !self.planned.is_ordered()).and_then(|own| own.limit(slot));
        let (has_proxy, features) = self.scores_used(&request, &arrangement, limit.is_some());
        let loader = Loader {
            proxy: self.proxy.as_ref().filter(|_| has_proxy),
            screen,
            features,
            meter: &self.predicate.meter,
            is_paid: self.paid_scores.iter().map(Option::is_some).collect(),
            scored_rows: if arrangement.is_screen() { usize::MAX } else { selected_rows },
            identifier,
            peers: demand.and_then(|demand| demand.peers.as_ref()),
        };
        let mut loaded = loader.load(rows, &request, |row| self.answers(row));
        loaded.fingerprint =
            mix(loaded.fingerprint, self.predicate.batch_size().unwrap_or(1) as u64);
        loaded.population.retrieve_cost = self.planned.retrieve_cost;
        let (count, digests) =
            (loaded.population.scores.len(), std::mem::take(&mut loaded.digests));
        let page = Page { ties: std::mem::take(&mut loaded.ties), ..page };
        let is_walk = count > selected_rows || !self.is_original;
        let answers = if count == 0 { None } else { self.answers(rows.slot()) };
        // A walk is told every answer that is known, as an exact run is.
        let mut told = self.affordable(request);
        told.method = if is_walk { Method::Exact } else { told.method };
        let mut run = Run::new(told, loaded, limit, answers, seed);
        run.request.method = request.method;
        // A recheck may pay for rows that a run under a limit comes to later.
        run.looks_back |= self.planned.may_be_rechecked && (is_walk || limit.is_some());
        if let Some(answers) = answers.filter(|_| !is_walk) {
            answers.reserve(count);
        }
        if self.is_original {
            let mut record = self.filter.record.borrow_mut();
            record.is_walk = is_walk || record.is_walk && (record.runs > 1 || count == 0);
            record.has_scores = loader.proxy.is_some() && !record.is_walk;
            record.rows_considered += count as u64;
            self.filter.account.add(|bill| bill.answers_reused += run.reused);
            record.seed = run.id.seed;
        }
        Start { run, page: is_walk.then_some(page), digests }
    }

    /// Gives the run's seed and stream.
    fn count_run(&self, request: &Request) -> (i64, u64) {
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
        seed
    }

    /// The request with a budget of the evaluations that the calls which are left can pay for. An
    /// exact one is refused only if it surely needs more, and any other plans for the worst.
    fn affordable(&self, request: Request) -> Request {
        let [fewest, most] = self.predicate.calls_per_row;
        match self.predicate.meter.calls_left() {
            u64::MAX => request,
            calls => request.capped(calls / if request.is_exact() { fewest } else { most }),
        }
    }

    pub fn select(&mut self, rows: &mut Rows<'q>, run: &Run) -> Selection {
        // The payer keeps a budget that does not steer the method, since only it knows what is free.
        let request = run.request.unbudgeted().unwrap_or(run.request);
        self.pay_for(rows, run, |oracle| select(&request, &run.population, oracle, run.coins()))
    }

    /// The walk's next row.
    pub fn step(&mut self, rows: &mut Rows<'q>, run: &Run, walk: &mut Walk) -> Option<u32> {
        let mut found = None;
        self.pay_for(rows, run, |oracle| {
            found = walk.next(&run.population, oracle)?;
            let (report, is_stopped) = (walk.report(&run.population), !walk.is_finished());
            Ok(Selection { returned: Vec::new(), report, unfinished: is_stopped.then(Vec::new) })
        });
        found
    }

    /// Lets a method ask its questions, and reports what it made of the answers.
    fn pay_for(
        &mut self,
        rows: &mut Rows<'q>,
        run: &Run,
        method: impl FnOnce(&mut dyn Oracle) -> Result<Selection, Shortfall>,
    ) -> Selection {
        if self.is_original {
            self.filter.record.borrow_mut().reopen();
        }
        let payer = Payer::new(rows, &mut self.predicate, &self.paid, run.looks_back, run.id);
        let (request, oracle) = (run.request, &mut PaidOracle { payer, given: 0 });
        let outcome = with_hint(|| method(oracle), || self.paid.advice());
        self.statement.publish();
        if self.is_original || outcome.is_err() {
            self.filter.record.borrow_mut().finish(&outcome);
        }
        let (calls, is_first) =
            (self.filter.account.bill().calls, self.filter.record.borrow().runs == 1);
        let selection = outcome.unwrap_or_else(|shortfall| self.refuse(calls, &shortfall));
        self.paid.opened().inspect(|answers| answers.tidy());
        self.meter().models.tidy();
        let Report { proven_precision, proven_recall, .. } = selection.report;
        if run.request.method == Method::Prefilters
            && self.is_original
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

    fn refuse(&self, calls: u64, shortfall: &Shortfall) -> ! {
        let calls_needed = shortfall.calls_needed * self.predicate.calls_per_row[1];
        let shortfall = &Shortfall { calls_needed, ..*shortfall };
        let message = match self.predicate.meter.binding_budget() {
            Some(budget) => messages::budget_spent(budget, calls, shortfall),
            None => messages::cap_reached(self.statement.cap().unwrap_or(0), calls, shortfall),
        };
        message.advise(self.paid.advice()).raise()
    }
}
