//! Reads a node's expressions: in terms of the samples, and as work.

use approx_predict::{Count, Price, Source, Tuples, Unit, Work};
use pgrx::pg_sys::{self, NodeTag, Oid, ParamKind, SubLinkType};

use super::Walk;
use super::flow::{Basis, Context, Flow, Output, Phase};
use crate::pg::{self, Node, PlanNode, Ref};
use crate::predict::{price, storage};

/// How far off a guess may be, as a share of it: the planner's at a condition, and at a join.
pub const CONDITION_DOUBT: f64 = 0.9;
pub const JOIN_DOUBT: f64 = 0.6;

/// What a node's columns refer to.
#[derive(Clone)]
pub struct Scope<'s, 'a> {
    pub node: usize,
    pub context: &'s Context<'a>,
    pub outer: &'s [Output<'a>],
    pub inner: &'s [Output<'a>],
    /// The table that it scans, with its lane.
    pub table: Option<(Oid, Option<u32>)>,
    /// What the columns of an index-only scan's index are.
    pub index_columns: &'s [Node<'a>],
}

impl<'s, 'a> Scope<'s, 'a> {
    pub fn new(plan: PlanNode<'a>, context: &'s Context<'a>, outer: &'s [Output<'a>]) -> Self {
        Self { node: plan.id(), context, outer, inner: &[], table: None, index_columns: &[] }
    }
}

impl<'a> Walk<'a> {
    pub fn guess(&mut self) -> Source {
        self.guesses += 1;
        Source::Guess(self.guesses)
    }

    pub fn work(&mut self) -> Work {
        Work::new(self.guess())
    }

    /// A share of rows that the samples do not show. One near 1 cannot be far off.
    pub fn share(&mut self, share: f64, doubt: f64) -> Count {
        let share = share.clamp(0.0, 1.0);
        Count::from(share).doubted(self.guess(), doubt * (1.0 - share).max(0.1))
    }

    pub fn output(&mut self, expression: Node<'a>, scope: &Scope<'_, 'a>) -> Output<'a> {
        pg::check_stack_depth();
        if let Some(column) = expression.cast::<pg_sys::Var>() {
            let nth = |outputs: &[Output<'a>]| {
                outputs.get((column.varattno as usize).wrapping_sub(1)).copied().unwrap_or_default()
            };
            return match (column.varno, scope.table) {
                (pg_sys::INNER_VAR, _) => nth(scope.inner),
                (pg_sys::INDEX_VAR, _) if !scope.index_columns.is_empty() => {
                    self.output(scope.index_columns[column.varattno as usize - 1], scope)
                }
                (_, Some((table, lane))) => Output {
                    value: lane.and_then(|lane| self.trial.samples.column(lane, column)),
                    origin: Some((table, column.varattno)),
                },
                _ => nth(scope.outer),
            };
        } else if let Some(parameter) = expression.cast::<pg_sys::Param>() {
            let given = scope.context.parameters.iter().find(|given| given.0 == parameter.paramid);
            return match parameter.paramkind {
                ParamKind::PARAM_EXEC => given.map(|given| given.1).unwrap_or_default(),
                _ => Output { value: self.subject.plan.value_of(parameter), origin: None },
            };
        }
        let mut is_known = true;
        let value = expression.replace(|node| {
            if matches!(node.tag(), NodeTag::T_Var | NodeTag::T_Param) {
                // A column of RETURNING, for one, is not the input's column of that number.
                let value =
                    self.output(node, scope).value.filter(|value| value.kind() == node.kind());
                is_known &= value.is_some();
                return value.or(Some(node));
            }
            is_known &= self.trial.may_run(node);
            (!is_known).then_some(node)
        });
        let plain =
            expression.cast::<pg_sys::RelabelType>().map(|cast| self.output(cast.arg(), scope));
        Output { value: is_known.then_some(value), origin: plain.and_then(|plain| plain.origin) }
    }

    pub fn price(&mut self, expressions: &[Node<'a>], scope: &Scope<'_, 'a>) -> Price {
        price::of(expressions, &mut |node| {
            node.cast::<pg_sys::Var>()?;
            storage::mean_bytes(self.output(node, scope).origin?)
        })
    }

    /// Adds the work of evaluating some expressions, with their subqueries, on each of a flow's rows.
    pub fn evaluate(
        &mut self,
        flow: &mut Flow<'a>,
        expressions: &[Node<'a>],
        scope: &Scope<'_, 'a>,
    ) {
        let mut work = self.work();
        work.evaluate(&self.price(expressions, scope), &flow.rows);
        let mut pending = expressions.to_vec();
        while let Some(node) = pending.pop() {
            if let Some(subquery) = node.cast::<pg_sys::SubPlan>() {
                self.subquery(flow, subquery, scope, &mut work);
            } else if node.tag() != NodeTag::T_Aggref {
                pending.extend(node.children());
            }
        }
        flow.add(scope.node, Phase::Streamed, work);
    }

    fn subquery(
        &mut self,
        flow: &mut Flow<'a>,
        subquery: Ref<'a, pg_sys::SubPlan>,
        scope: &Scope<'_, 'a>,
        work: &mut Work,
    ) {
        let plan = self.subject.plan.statement().plan_of(subquery);
        if subquery.useHashTable {
            let mut built = self.visit(plan, scope.node, &Context::once(), i16::MAX);
            let mut filling = self.work();
            filling.add(Unit::GroupInsert, &built.rows, 1.0);
            work.add(Unit::GroupProbe, &flow.rows, 1.0);
            built.add(scope.node, Phase::Blocked, filling);
            built.hold(Phase::Blocked);
            built.scale(Phase::Blocked, &self.copies(flow).into());
            return flow.terms.append(&mut built.terms);
        }
        let arguments = subquery.args().into_iter().map(|argument| self.output(argument, scope));
        let context =
            scope.context.within(flow, subquery.parParam().into_iter().zip(arguments).collect());
        let mut inner = self.visit(plan, scope.node, &context, i16::MAX);
        // EXISTS stops at its first row, and ANY or ALL on average half way.
        let read = match subquery.subLinkType {
            SubLinkType::EXISTS_SUBLINK => inner.rows.over(&flow.rows).map(share_to_first),
            SubLinkType::ANY_SUBLINK | SubLinkType::ALL_SUBLINK => self.share(0.7, JOIN_DOUBT),
            _ => 1.0.into(),
        };
        inner.scale(Phase::Streamed, &read);
        work.add(Unit::Operator, &(&inner.rows * &read), 1.0);
        flow.terms.append(&mut inner.terms);
    }

    /// Keeps the rows that meet a condition. `prior` is the share expected to, and `sampled` any
    /// tuples that are known to.
    pub fn settle(&mut self, flow: &mut Flow<'a>, sampled: Option<Tuples>, prior: &Count) {
        let Some(sampled) = sampled else {
            flow.basis = flow.basis.and(Basis::Planner);
            return flow.thin(prior);
        };
        let blended = Count::blend(
            &sampled.extrapolate(),
            sampled.weight(),
            &(&flow.rows * prior),
            self.guess(),
        );
        let is_unseen = sampled.is_empty() && flow.rows.mean > 0.0;
        flow.basis = flow.basis.and(if is_unseen { Basis::Mixed } else { Basis::Sample });
        flow.rows = blended.min(&flow.rows);
        flow.tuples = Some(sampled).filter(|_| !is_unseen);
    }

    /// Takes a flow through some conditions, of which the planner expects `planned` of the rows to
    /// pass all. `alone` has the rows of a table that the flow has joined to others.
    pub fn sift(
        &mut self,
        flow: &mut Flow<'a>,
        conditions: &[Node<'a>],
        scope: &Scope<'_, 'a>,
        planned: f64,
        alone: Option<&Tuples>,
    ) {
        let values: Vec<_> =
            conditions.iter().map(|&condition| self.output(condition, scope).value).collect();
        let is_blind =
            alone.is_none() && (flow.tuples.is_none() || values.iter().all(Option::is_none));
        for (&condition, value) in conditions.iter().zip(values) {
            self.evaluate(flow, &[condition], scope);
            let usual = if condition.has_subquery() { 0.5 } else { 1.0 / 3.0 };
            let sampled = value
                .zip(flow.tuples.as_ref())
                .and_then(|(value, tuples)| self.trial.filter(value, tuples));
            let is_thin = sampled.as_ref().is_none_or(|sampled| sampled.len() < 30);
            let by_itself = value.zip(alone.filter(|_| is_thin)).and_then(|(value, tuples)| {
                Some(
                    (self.trial.filter(value, tuples)?.len() as f64 + 0.5)
                        / (tuples.len() as f64 + 1.0),
                )
            });
            let prior = match by_itself {
                Some(share) => self.share(share, JOIN_DOUBT),
                None if is_blind || sampled.is_some() => {
                    self.share(planned.powf(1.0 / conditions.len() as f64), CONDITION_DOUBT)
                }
                None => self.share(usual, CONDITION_DOUBT),
            };
            self.settle(flow, sampled, &prior);
        }
    }

    /// Computes a node's output from a flow's rows.
    pub fn project(&mut self, flow: &mut Flow<'a>, plan: PlanNode<'a>, scope: &Scope<'_, 'a>) {
        let targets = plan.targets();
        self.evaluate(flow, &targets, scope);
        flow.outputs = targets.into_iter().map(|target| self.output(target, scope)).collect();
    }
}

/// The share of a scan that is read up to its first row, if it has so many on average.
pub fn share_to_first(rows: f64) -> f64 {
    if rows < 1e-9 { 1.0 } else { -(-rows).exp_m1() / rows }
}

/// The highest column of one input that some expressions read. `varno` is None for a scan's own table.
pub fn last_column(expressions: &[Node], varno: Option<i32>) -> i16 {
    let columns = expressions.iter().flat_map(|expression| expression.find::<pg_sys::Var>());
    columns
        .filter(|column| varno.is_none_or(|varno| column.varno == varno))
        .map(|column| column.varattno)
        .fold(0, i16::max)
}
