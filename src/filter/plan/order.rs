//! Finds the `ORDER BY ... LIMIT` that a filter's rows go to, so that it can walk through them in that order.

use pgrx::pg_sys::{self, NodeTag, Path, RTEKind, TargetEntry, Var};

use super::call::Call;
use super::{path, prospect};
use crate::calls::{Template, inputs};
use crate::catalog::Registration;
use crate::filter::planned::Planned;
use crate::pg::{self, CostSettings, Covering, Node, Planner, Ref, Rel, SortKey, Volatility};

/// What a function costs that declares no cost, in units of `cpu_operator_cost`.
const DEFAULT_FUNCTION_COST: f64 = 100.0;

/// The keys to sort a call's rows by, if it is to walk through them. Only a query's last filter
/// can, since it reads all the rows of any other.
pub fn of<'a>(root: Planner<'a>, call: Call<'a>) -> Option<Vec<SortKey<'a>>> {
    let keys = keys_of_page(root)?;
    let last = root.parse().having().into_iter().rev().find_map(Call::of)?;
    let is_free = |key: &SortKey<'a>| {
        // The planner would take a volatile key and its like in the call for one value.
        let is_repeated = || call.node.walk().any(|own| own.equals(key.value()));
        may_precede(root, key.value(), call.predicate)
            && !(key.value().has_volatile_function() && is_repeated())
    };
    (last.node == call.node && keys.iter().all(is_free) && may_follow_joins(root, call))
        .then_some(keys)
}

/// The count plus the offset, if they are known.
pub fn limit_rows(root: Planner) -> Option<f64> {
    let limited = root.outwards().find(|own| own.parse().has_limit())?;
    (limited.limit_tuples > 0.0).then_some(limited.limit_tuples)
}

/// Whether the query's rows reach an `ORDER BY` with a limit before they are grouped.
pub fn is_below_page(root: Planner) -> bool {
    let mut ungrouped = root
        .outwards()
        .take_while(|own| own.parse().groupClause().is_empty() && !own.parse().hasAggs);
    ungrouped.any(|own| !own.parse().sortClause().is_empty() && is_limited(own))
}

fn keys_of_page(root: Planner<'_>) -> Option<Vec<SortKey<'_>>> {
    root.sort_keys().filter(|_| is_limited(root))
}

/// Whether the query has a limit, or gives its rows in their order to a query that has one.
fn is_limited(root: Planner) -> bool {
    root.parse().has_limit()
        || root.parent_root().is_some_and(|outer| only_passes_on(outer, root) && is_limited(outer))
}

/// Whether `inner` is all that `outer` reads, and its order is kept.
fn only_passes_on<'a>(outer: Planner<'a>, inner: Planner<'a>) -> bool {
    let query = outer.parse();
    let [relation] = Vec::from_iter(query.joins().relations())[..] else { return false };
    let is_read = match outer.current_cte() {
        Some(cte) => query.entry(relation).reads_alone(cte),
        None => outer.has_relations() && !query.entry(relation).inh,
    };
    let is_alike = |own: Vec<SortKey<'a>>| {
        let (theirs, columns) = (inner.sort_keys().unwrap_or_default(), columns(inner));
        own.len() <= theirs.len()
            && own.iter().zip(theirs).all(|(own, theirs)| {
                own.has_direction_of(theirs)
                    && (own.through(relation, &columns))
                        .is_some_and(|own| own.value().equals(theirs.value()))
            })
    };
    is_read
        && !query.combines_rows()
        && query.distinctClause().is_empty()
        && (query.sortClause().is_empty() || outer.sort_keys().is_some_and(is_alike))
}

fn columns(root: Planner<'_>) -> Vec<Option<Node<'_>>> {
    Vec::from_iter(
        root.parse().targetList().into_iter().map(|own: Ref<TargetEntry>| Some(own.expr())),
    )
}

/// Whether an expression that is written after the filter can be computed before it, and so for
/// rows that do not match: it must not be paid for, nor rely on the predicate to guard it.
fn may_precede(root: Planner, expression: Node, predicate: Node) -> bool {
    let is_tested = |value: Node| {
        value.walk().any(Node::is_column) && predicate.walk().any(|own| own.equals(value))
    };
    let is_guarded = |node: Node| match node.as_operator() {
        Some(operator) => {
            let name = pg::function_name(operator.opfuncid).unwrap_or_default();
            (name.ends_with("div") || name.ends_with("mod"))
                && operator.args().last().is_some_and(|divisor| divisor.walk().any(is_tested))
        }
        None => node.tag() == NodeTag::T_CoerceViaIO && node.children().into_iter().any(is_tested),
    };
    is_cheap(root, expression, predicate) && !expression.walk().any(is_guarded)
}

/// A function of the user's must cost much less than the predicate, or look like no paid one.
fn is_cheap(root: Planner, expression: Node, predicate: Node) -> bool {
    let subqueries = expression.find().filter_map(|subquery| root.query_of(subquery));
    let nested = subqueries.flat_map(Ref::nested).flat_map(|own| own.0.node().user_functions());
    let (functions, paid) = (expression.user_functions(), predicate.user_functions());
    let is_minor = expression.cost().per_tuple < predicate.cost().per_tuple / 2.0;
    let is_cheap = |function| {
        let is_ordinary = pg::volatility(function) != Volatility::Volatile
            && f64::from(pg::function_cost(function)) <= DEFAULT_FUNCTION_COST;
        (is_minor || is_ordinary) && (pg::is_native(function) || !paid.contains(&function))
    };
    functions.into_iter().chain(nested).all(is_cheap) && Registration::all(expression).is_empty()
}

/// Whether the joins around a call's level can come before it. They then see all the level's rows,
/// and the rows that they repeat must share one answer.
fn may_follow_joins<'a>(root: Planner<'a>, call: Call<'a>) -> bool {
    let (query, all) = (root.parse(), root.all_baserels());
    let level = &call.level() & &all;
    let is_outside =
        |condition: &Node<'a>| !(&root.relations_read(*condition) & &all).is_subset(&level);
    let mut around = query.joins().walk().flat_map(|own| own.conditions()).filter(is_outside);
    level == all
        || !level.is_empty()
            && root.keeps_rows_of(&level)
            && all.difference(&level).all(|&other| !query.entry(other).lateral)
            && around.all(|condition| may_precede(root, condition, call.predicate))
            && Template::of(root, call.predicate).0.shares_answers()
}

/// Gives the query's order to a filter in a subquery or a `WITH` query that was planned apart.
pub fn push_down<'a>(root: Planner<'a>, rel: Rel<'a>) {
    if !matches!(rel.rtekind, RTEKind::RTE_SUBQUERY | RTEKind::RTE_CTE) {
        return;
    }
    let [path] = rel.pathlist()[..] else { return };
    let Some(keys) = keys_of_page(root).and_then(|keys| keys_of(root, rel.relid as i32, keys))
    else {
        return;
    };
    let Some(Source { filter, keys, is_hidden }) = Source::of(root, path, keys, false) else {
        return;
    };
    let (mut planned, predicate): (Planned, _) = (filter.private(), filter.expressions()[0]);
    let is_free = |key: &SortKey| match is_hidden {
        // An error in anything else could show a row that the filter would have dropped.
        true => key.value().without_implicit_casts().cast::<Var>().is_some(),
        false => !key.value().has_volatile_function() && may_precede(root, key.value(), predicate),
    };
    if planned.is_indexed || !keys.iter().all(is_free) {
        return;
    }
    // One that is sorted already has an ORDER BY of its own, which `only_passes_on` found alike.
    if !planned.is_ordered() {
        planned.walk_to(limit_rows(root));
        // SAFETY: only projections stand between the filter and its query's select list, from
        // which the keys were made.
        unsafe { filter.sort(&keys, &planned) };
    }
    let (expected, settings) = (planned.prospect, CostSettings::now());
    let reading = prospect::sorting_cost(expected.rows) + expected.rows * settings.cpu_tuple_cost;
    let calls = expected.distinct * expected.evaluated * predicate.cost().per_tuple;
    // SAFETY: every node from the filter up to this path keeps its rows' order.
    unsafe { path.declare_sorted(root, reading, calls + path.rows * settings.cpu_tuple_cost) };
}

/// The query's keys as expressions of one relation, which may be a branch of another.
fn keys_of<'a>(
    root: Planner<'a>,
    relation: i32,
    keys: Vec<SortKey<'a>>,
) -> Option<Vec<SortKey<'a>>> {
    if let Some((parent, columns)) = root.parent_of(relation) {
        let keys = keys_of(root, parent, keys)?.into_iter();
        return keys.map(|key| key.through(parent, &columns)).collect();
    }
    let keys = Vec::from_iter(keys.into_iter().map(|key| root.key_in(relation, key)));
    // The planner of another query knows nothing of this one's subqueries and parameters.
    let is_portable = |key: &SortKey| {
        !key.value().has_subquery() && !key.value().walk().any(inputs::is_outer_parameter)
    };
    (root.keeps_rows_of(&[relation].into()) && keys.iter().all(is_portable)).then_some(keys)
}

/// The filter whose rows a path passes on in their order.
struct Source<'a> {
    filter: Covering<'a>,
    /// As expressions of the filter's own query.
    keys: Vec<SortKey<'a>>,
    /// A security barrier stands between.
    is_hidden: bool,
}

impl<'a> Source<'a> {
    fn of(
        root: Planner<'a>,
        path: Ref<'a, Path>,
        keys: Vec<SortKey<'a>>,
        is_hidden: bool,
    ) -> Option<Self> {
        let (rel, relation) = (path.parent(), path.parent().relid as i32);
        let (inner, top) = match path.cast::<pg_sys::SubqueryScanPath>() {
            Some(scan) => (rel.subroot()?, Ok(scan.subpath().unprojected())),
            None if path.pathtype == NodeTag::T_CteScan => {
                root.own_cte(rel).map(|(inner, plan)| (inner, Err(plan.unprojected())))?
            }
            None => return None,
        };
        let (columns, is_hidden) =
            (columns(inner), is_hidden || root.parse().entry(relation).security_barrier);
        let keys: Option<_> = keys.iter().map(|key| key.through(relation, &columns)).collect();
        match Covering::of(top.map_or_else(Ref::node, Ref::node), &path::METHODS) {
            Some(filter) => Some(Self { filter, keys: keys?, is_hidden }),
            None => Self::of(inner, top.ok()?, keys?, is_hidden),
        }
    }
}
