//! The filter's path: what it reads, what it tells the executor, and what it costs.

use approx_select::{Goal, forecast};
use pgrx::pg_sys::{CmdType, Var};

use super::call::{Call, Extras};
use super::sampling::Sampling;
use super::{order, prospect};
use crate::calls::costs::Costs;
use crate::calls::inputs;
use crate::calls::{Operands, Template};
use crate::catalog::{self, Registration};
use crate::filter::planned::{Expressions, Planned};
use crate::filter::run;
use crate::pg::{self, CostSettings, CustomPlan, Node, PathMethods, Planner, Rel};
use crate::rows::features;

/// A predicate that claims to be cheap is still taken to cost three retrievals.
const MAX_RETRIEVE_COST: f64 = 1.0 / 3.0;
/// Storing, hashing and ranking a row, or learning from one of its features, in units of
/// `cpu_tuple_cost`.
const ROW_OVERHEAD: f64 = 5.0;

pub static METHODS: PathMethods = PathMethods::new(run::NAME, &run::METHODS);

/// Makes a filter over the relation's cheapest path its only path.
///
/// # Safety
///
/// `rel` is the call's level. It has all its paths, and is in no join yet.
pub unsafe fn cover<'a>(root: Planner<'a>, rel: Rel<'a>, call: Call<'a>) {
    let (mut child, settings) = (rel.cheapest_path(), CostSettings::now());
    catalog::depend_on(root);
    let (template, inputs) = Template::of(root, call.predicate);
    let registrations = Registration::all(call.predicate);
    let Extras { prefilters, tests, columns } = call.extras();
    let (features, feature_values) = features::of(root.parse(), call.features, columns);
    let (costs, own_cost) = (Costs::of(&registrations), call.predicate.cost());
    let per_call = costs.units().map_or(own_cost.per_tuple, |units| units.max(pg::operator_cost()));
    let varying = template.shares_answers().then_some(&inputs.varying[..]);
    let request = call.likely_request(root);
    let prospect = prospect::of(root, child.rows, call, varying, !features.is_empty());
    let order = order::of(root, call);
    let mut planned = Planned {
        likely: request,
        prospect: prefilters.revise(prospect, &request),
        prefilters,
        inputs: varying.map_or(0, <[_]>::len),
        template,
        costs,
        operands: Operands::of(
            root,
            &[&[call.predicate, call.proxy], &feature_values[..]].concat(),
        ),
        is_indexed: false,
        is_existence_test: root.tuple_fraction == 1.0 && root.query_level > 1,
        features,
        retrieve_cost: (settings.cpu_tuple_cost / per_call).min(MAX_RETRIEVE_COST),
        may_be_rechecked: root.outwards().any(writes_or_locks),
        walked_share: None,
        is_paged: order::is_below_page(root),
        is_stored: call.node.location < 0,
    };
    let expected = forecast(&request, &planned.prospect);
    let mut reading = prospect::reading_cost(child, tests.iter().copied().chain([call.proxy]));
    let is_informed =
        inputs::is_built_in(call.predicate) || matches!(request.goal, Goal::Precision(_));
    if !call.proxy.is_null_constant()
        && !planned.may_be_rechecked
        && !planned.is_paged
        // The scan would make such a call outside the meter.
        && !call.proxy.user_functions().iter().any(|own| call.predicate.user_functions().contains(own))
        && tests.iter().all(|test| test.is_null_constant())
        && Sampling::costs_no_call(&request, &planned, &registrations)
        && let Some(Sampling { scan, fetching }) =
            Sampling::of(root, rel, call.proxy, is_informed.then_some(expected.rows_returned))
        && scan.total_cost + fetching < reading
    {
        (child, reading, planned.is_indexed) = (scan, scan.total_cost + fetching, true);
    }
    let expressions = Expressions {
        predicate: call.predicate,
        proxy: call.proxy,
        options: call.options,
        tests,
        features: feature_values,
        inputs: inputs.varying,
        fixed: inputs.fixed,
    };
    let ranking =
        child.rows * ROW_OVERHEAD * (1 + planned.features.len()) as f64 * settings.cpu_tuple_cost;
    let (mut rows, mut startup_cost) = (expected.rows_returned, reading + own_cost.startup);
    let mut cost_per_row = settings.cpu_tuple_cost;
    if order.is_some() {
        planned.walk_to(order::limit_rows(root));
        rows = (child.rows * planned.prospect.selectivity).max(1.0);
        startup_cost += prospect::sorting_cost(child.rows);
        cost_per_row += per_call * planned.prospect.distinct * planned.prospect.evaluated / rows;
    } else {
        startup_cost += ranking + per_call * expected.calls;
    }
    let plan = CustomPlan {
        methods: &METHODS,
        child,
        fetches_rows: planned.is_indexed,
        order,
        private: planned,
        expressions: expressions.into_list(),
        output: output(root, rel, call),
        rows,
        startup_cost,
        cost_per_row,
    };
    // SAFETY: the child is a path of the relation, and the expressions are parts of the call. The
    // output lacks only columns that nothing else reads. A call with an order has the whole query
    // for its level.
    unsafe { root.cover(rel, plan) }
}

fn writes_or_locks(root: Planner) -> bool {
    let query = root.parse();
    !matches!(query.commandType, CmdType::CMD_SELECT | CmdType::CMD_INSERT)
        || !query.rowMarks().is_empty()
}

/// The relation's columns, without those that only the call reads.
fn output<'a>(root: Planner<'a>, rel: Rel<'a>, call: Call<'a>) -> Vec<Node<'a>> {
    let others = root.parse().having().into_iter().filter(|&own| own != call.node.node());
    let read = others.chain(root.processed_tlist()).flat_map(Node::find::<Var>);
    let read = Vec::from_iter(read.map(|column| (column.varno, column.varattno)));
    // Relation 0 stands for the select list and HAVING, which were searched above.
    let mut within = rel.relids();
    within.insert(0);
    let is_needed = |node: &Node| {
        node.cast::<Var>().filter(|column| column.varno > 0).is_none_or(|column| {
            read.contains(&(column.varno, column.varattno))
                || !root.readers_of(column).is_subset(&within)
        })
    };
    rel.reltarget().exprs().into_iter().filter(is_needed).collect()
}
