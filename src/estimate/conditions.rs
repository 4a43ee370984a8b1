//! IN and NOT IN as EXISTS and NOT EXISTS, which an index can serve a row at a time.

use pgrx::pg_sys::{self, OpExpr, Query, SubLink, SubLinkType};

use super::shape::is_plain;
use crate::pg::{Node, Ref};

/// Rewrites those that are AND conditions of a query's WHERE. Any other keeps its meaning as it stands.
pub fn rewrite(query: Ref<Query>) -> Ref<Query> {
    let (mut pending, mut done) = (query.conditions(), Vec::new());
    while let Some(condition) = pending.pop() {
        match condition.conjuncts()[..] {
            [_] => done.extend(as_exists(condition).unwrap_or(vec![condition]).into_iter().rev()),
            ref terms => pending.extend(terms),
        }
    }
    query.with_conditions(done.into_iter().rev())
}

/// The query of an EXISTS or NOT EXISTS, and whether it is the latter.
pub fn existence(condition: Node<'_>) -> Option<(Ref<'_, Query>, bool)> {
    let (test, is_negated) = condition.without_not();
    let link =
        test.cast::<SubLink>().filter(|link| link.subLinkType == SubLinkType::EXISTS_SUBLINK)?;
    Some((link.subselect(), is_negated)).filter(|found| is_plain(found.0))
}

/// One of the comparisons of an IN. It is NULL just when one of its sides is.
struct Equality<'a> {
    operator: Ref<'a, OpExpr>,
    /// An expression of the query that has the IN.
    outside: Node<'a>,
    /// An expression of its subquery.
    inside: Node<'a>,
}

impl<'a> Equality<'a> {
    /// The test's right side has a parameter in place of a column of the rows.
    fn new(test: Node<'a>, rows: Ref<'a, Query>) -> Option<Self> {
        let operator = test.cast::<OpExpr>().filter(|own| own.is_strict_equality())?;
        let [outside, right] = operator.args()[..] else { return None };
        let inside = right.replace(|node| {
            let column = (node.cast::<pg_sys::Param>())
                .filter(|own| own.paramkind == pg_sys::ParamKind::PARAM_SUBLINK)?;
            Some(rows.outputs()[column.paramid as usize - 1].expr())
        });
        Some(Self { operator, outside, inside })
    }
}

fn as_exists(condition: Node) -> Option<Vec<Node>> {
    let (arena, (test, is_negated)) = (condition.arena(), condition.without_not());
    let link =
        test.cast::<SubLink>().filter(|link| link.subLinkType == SubLinkType::ANY_SUBLINK)?;
    let rows = Some(link.subselect().without_distinct()).filter(|&rows| is_plain(rows))?;
    let tests = link.testexpr()?.conjuncts().into_iter();
    let pairs: Vec<_> = tests.map(|test| Equality::new(test, rows)).collect::<Option<_>>()?;
    let equal = arena.all_of(
        pairs.iter().map(|own| own.operator.between(own.outside.for_subquery(), own.inside)),
    );
    let rows = rows.with_outputs([]);
    let has_equal = rows.restricted(equal.conjuncts()).exists();
    if !is_negated {
        return Some(vec![has_equal]);
    }
    // NOT IN also fails if any comparison is unknown. With one column, any NULL makes it so.
    let unknown = (pairs.len() > 1).then(|| equal.null_test());
    let null_inside = arena.any_of(pairs.iter().map(|own| own.inside.null_test()));
    let null_outside = arena.any_of(pairs.iter().map(|own| own.outside.null_test()));
    Some(vec![
        has_equal.negated(),
        rows.restricted([null_inside].into_iter().chain(unknown)).exists().negated(),
        arena.all_of([null_outside, rows.restricted(unknown).exists()]).negated(),
    ])
}
