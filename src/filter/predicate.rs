//! Evaluates the predicate, one AND-ed part at a time, and stops at the first that is not true.

use approx_groups::Conjunction;
use pgrx::FromDatum;
use pgrx::pg_sys::{self, Node, PlanState};

use super::expression::Expression;
use super::inputs;
use crate::pg;

pub struct Predicate {
    /// As written.
    parts: Vec<Expression>,
    /// The indexes of the parts that call only built-in functions, and of the others.
    free: Vec<usize>,
    paid: Vec<usize>,
    order: Conjunction,
}

impl Predicate {
    /// # Safety
    ///
    /// `predicate` is a boolean of the plan of `node`, which is being begun.
    pub unsafe fn new(predicate: *mut Node, node: *mut PlanState) -> Self {
        // SAFETY: the arguments of an AND are booleans of the same plan.
        unsafe {
            let and = pg::cast::<pg_sys::BoolExpr>(predicate)
                .filter(|test| test.boolop == pg_sys::BoolExprType::AND_EXPR);
            let parts: Vec<*mut Node> = and.map_or(vec![predicate], |and| pg::items(and.args));
            let (paid, free): (Vec<usize>, _) =
                (0..parts.len()).partition(|&part| inputs::calls_out(parts[part]));
            let order = Conjunction::new(
                paid.iter().map(|&part| inputs::cost(parts[part]).per_tuple).collect(),
            );
            Self {
                parts: parts.into_iter().map(|part| Expression::new(part, node)).collect(),
                free,
                paid,
                order,
            }
        }
    }

    /// For a row with a group, the free parts come first, and then the paid ones in the order that
    /// has proved cheapest in that group. Otherwise the order is as written.
    ///
    /// # Safety
    ///
    /// The node's scan slot holds a row.
    pub unsafe fn holds(&mut self, group: Option<usize>) -> bool {
        // SAFETY: as the caller promises, and each part is a boolean.
        let holds = |part: usize| unsafe { self.parts[part].value().and_then(|value| bool::from_datum(value, false)) } == Some(true);
        match group {
            None => (0..self.parts.len()).all(holds),
            Some(group) => {
                self.free.iter().all(|&part| holds(part))
                    && self.order.evaluate(group, |index| holds(self.paid[index]))
            }
        }
    }
}
