//! What a query asks for: its aggregates and groups. Whatever no sample can answer is refused here.

use approx_estimate::Kind;
use pgrx::pg_sys::{self, Aggref, Oid, Query, SortGroupClause, TargetEntry};

use super::messages::{self, refused};
use crate::pg::{self, Arena, Node, Ref};

/// The second is as many as `jsonb_build_object` takes.
const MOST_AGGREGATES: usize = 100;
const MOST_KEYS: usize = 50;

const AFTERWARDS: &str = "Leave it out, and apply it to the rows that approx.estimate returns.";
pub const NUMBERS: [Oid; 6] = [
    pg_sys::INT2OID,
    pg_sys::INT4OID,
    pg_sys::INT8OID,
    pg_sys::FLOAT4OID,
    pg_sys::FLOAT8OID,
    pg_sys::NUMERICOID,
];

pub struct Key<'a> {
    pub name: String,
    pub value: Node<'a>,
    pub order: SortGroupClause,
}

pub struct Aggregate<'a> {
    pub name: String,
    pub kind: Kind,
    pub call: Ref<'a, Aggref>,
    /// None for `count(*)`.
    pub argument: Option<Node<'a>>,
}

pub struct Shape<'a> {
    pub query: Ref<'a, Query>,
    pub keys: Vec<Key<'a>>,
    pub aggregates: Vec<Aggregate<'a>>,
}

/// Whether each of a query's rows comes from one row of its FROM clause, whatever the others are.
pub fn is_plain(query: Ref<Query>) -> bool {
    let lists = [query.groupClause, query.groupingSets, query.distinctClause, query.cteList];
    let clauses = [query.setOperations, query.havingQual, query.limitCount, query.limitOffset];
    !(query.hasAggs || query.hasWindowFuncs || query.hasTargetSRFs)
        && lists.iter().all(|list| list.is_null())
        && clauses.iter().all(|clause| clause.is_null())
}

/// A name that is not among those taken: `sum`, then `sum_2`.
fn distinct_name<'a>(name: String, taken: impl Iterator<Item = &'a String> + Clone) -> String {
    let mut names =
        [name.clone()].into_iter().chain((2..).map(|number| format!("{name}_{number}")));
    names.find(|name| taken.clone().all(|taken| taken != name)).expect("the numbers do not end")
}

fn check_clauses(own: Ref<Query>) {
    let all = Vec::from_iter(own.nested().into_iter().map(|(query, _)| query));
    let has_sample =
        |query: &Ref<Query>| query.rtable().iter().any(|entry| !entry.tablesample.is_null());
    let faults = [
        (
            !all.iter().all(|query| query.only_reads()),
            "a statement that changes or locks rows",
            "Give a plain SELECT.",
        ),
        (
            !own.setOperations.is_null(),
            "a set operation by itself",
            "Count its rows: SELECT count(*) FROM (... EXCEPT ...) AS rows.",
        ),
        (!own.cteList.is_null(), "a query with WITH", "Write it as a subquery or a view."),
        (!own.hasAggs, "a query with no aggregate", "Select sum, count or avg."),
        (!own.groupingSets.is_null(), "grouping sets", "Estimate each GROUP BY by itself."),
        (!own.havingQual.is_null(), "HAVING", AFTERWARDS),
        (!own.limitCount.is_null() || !own.limitOffset.is_null(), "LIMIT or OFFSET", AFTERWARDS),
        (!own.distinctClause.is_null(), "SELECT DISTINCT", AFTERWARDS),
        (own.hasWindowFuncs, "a window function", AFTERWARDS),
        (own.hasTargetSRFs, "a set-returning function in the select list", "Move it to FROM."),
        (
            all.iter().any(has_sample),
            "a query with TABLESAMPLE",
            "Leave it out: approx.estimate draws its own sample.",
        ),
        (
            own.node().has_volatile_function(),
            "a query with a volatile function",
            "If the function changes nothing and gives the same answer each time, declare it STABLE.",
        ),
    ];
    if let Some((_, what, hint)) = faults.into_iter().find(|fault| fault.0) {
        refused(what, hint).raise();
    }
}

impl<'a> Aggregate<'a> {
    fn new(name: String, call: Ref<'a, Aggref>) -> Self {
        let argument = call.args().first().map(|target| target.expr());
        let kind = match pg::function_name(call.aggfnoid).unwrap_or_default().as_str() {
            _ if pg::is_defined_by_user(call.aggfnoid) => None,
            "count" => Some(Kind::Count),
            "sum" => Some(Kind::Sum),
            "avg" => Some(Kind::Average),
            _ => None,
        };
        let Some(kind) = kind.filter(|_| NUMBERS.contains(&call.aggtype)) else {
            refused(&pg::signature(call.aggfnoid), "Use count, or sum or avg of a number.").raise()
        };
        if !call.aggdistinct.is_null() {
            refused(
                "an aggregate with DISTINCT",
                "Count the rows of a table that has each value once, with EXISTS.",
            )
            .raise();
        }
        Self { name, kind, call, argument }
    }

    /// What a row adds to the aggregate, as `float8`. It is NULL for a row that is left out.
    pub fn value(&self) -> Node<'a> {
        let one = self.call.arena().value(1.0_f64).constant();
        let value = match (self.kind, self.argument) {
            (_, None) => one,
            (Kind::Count, Some(argument)) => argument.null_test().negated().case(one, None),
            (_, Some(argument)) => as_float(argument),
        };
        self.call.aggfilter().map_or(value, |filter| filter.case(value, None))
    }
}

pub fn as_float(number: Node) -> Node {
    number.coerced(pg_sys::FLOAT8OID).expect("every number has that cast")
}

fn column_name(target: Ref<TargetEntry>) -> Option<String> {
    target.resname().map(|name| pg::decode(name.to_bytes()).into_owned())
}

impl<'a> Shape<'a> {
    pub fn new(query: Ref<'a, Query>) -> Self {
        check_clauses(query);
        let query = query.with_keys_spelled_out();
        let mut shape = Self { query, keys: Vec::new(), aggregates: Vec::new() };
        let orders = query.groupClause();
        for target in query.targetList() {
            match orders.iter().find(|order| order.tleSortGroupRef == target.ressortgroupref) {
                Some(&order) => shape.add_key(target, *order),
                None if target.resjunk => (),
                None => shape.add_aggregate(target),
            }
        }
        if shape.aggregates.is_empty() {
            refused("a query that selects no aggregate", "Select sum, count or avg.").raise();
        }
        shape
    }

    fn add_key(&mut self, target: Ref<'a, TargetEntry>, order: SortGroupClause) {
        if self.keys.len() == MOST_KEYS {
            messages::too_many("GROUP BY keys", MOST_KEYS).raise();
        }
        if order.sortop == pg_sys::InvalidOid {
            refused("a group whose type has no order", "Cast it to text.").raise();
        }
        let name =
            column_name(target).unwrap_or_else(|| match target.expr().cast::<pg_sys::Var>() {
                Some(column) => self.query.entry(column.varno).name_of_column(column.varattno),
                None => "?column?".to_owned(),
            });
        let name = distinct_name(name, self.keys.iter().map(|key| &key.name));
        self.keys.push(Key { name, value: target.expr(), order });
    }

    fn add_aggregate(&mut self, target: Ref<'a, TargetEntry>) {
        if self.aggregates.len() == MOST_AGGREGATES {
            messages::too_many("aggregates", MOST_AGGREGATES).raise();
        }
        let name = column_name(target).expect("a column that is returned has a name");
        let Some(call) = target.expr().cast::<Aggref>() else {
            let hint = "Select the aggregate by itself, and compute with the rows that \
                        approx.estimate returns.";
            refused(&format!("column \"{name}\""), hint)
                .detail("It is neither a GROUP BY key nor a bare aggregate.")
                .raise()
        };
        let name = distinct_name(name, self.aggregates.iter().map(|aggregate| &aggregate.name));
        self.aggregates.push(Aggregate::new(name, call));
    }

    /// Whether the keys and values of any row can be computed with no error and no side effect.
    pub fn is_harmless(&self) -> bool {
        let inputs = self.aggregates.iter().flat_map(|own| [own.argument, own.call.aggfilter()]);
        !inputs.flatten().chain(self.keys.iter().map(|key| key.value)).any(Node::may_leak)
    }
}

/// `jsonb_build_object` of the keys' names and these values, as text.
pub fn key_object<'a, 'k>(
    arena: Arena<'a>,
    keys: impl Iterator<Item = (&'k str, Node<'a>)>,
) -> Node<'a> {
    let arguments = keys.flat_map(|(name, value)| [arena.value(name).constant(), value]);
    let object = arena.call(pg_sys::F_JSONB_BUILD_OBJECT_ANY.into(), arguments);
    object.coerced(pg_sys::TEXTOID).expect("every type has that cast")
}
