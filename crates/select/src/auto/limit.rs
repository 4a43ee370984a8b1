//! Under a limit: confirms the likeliest rows, for as long as that looks cheaper than a proof.
//!
//! It claims nothing and spends no risk, so any number of searches may come before the one proof.

use super::plan::{Problem, Targets};
use super::planner::Planner;
use super::posterior::Posterior;
use super::spare;
use crate::labels::Spent;
use crate::{Goal, Limit, Request};

/// A limit that may yet be raised gets this share of what a proof would cost, over all its searches.
const TENTATIVE_SHARE: f64 = 0.5;

pub fn run(planner: &mut Planner, request: &Request, limit: Limit) -> Result<(), Spent> {
    let is_enough = |confirmed: u64| confirmed >= limit.rows;
    while !is_enough(planner.bounds().right) && planner.bounds().open > 0 {
        let posterior = planner.refit();
        let missing = (limit.rows - posterior.bounds.right) as f64;
        let depth =
            spare(posterior.bounds.open, |rows| posterior.top.others_in(rows as f64) < missing);
        let needed = (depth.unwrap_or(0) as f64 / posterior.rows_per_call).ceil().max(1.0);
        if needed > allowance(planner, &posterior, request, limit) {
            break;
        }
        // A batch is sent whole, so it holds no more rows than are expected to be needed.
        let rows = planner.batch().min(needed.max(missing));
        planner.evaluate_likeliest(rows as usize)?;
    }
    Ok(())
}

/// The most further calls that a search is worth.
fn allowance(planner: &Planner, posterior: &Posterior, request: &Request, limit: Limit) -> f64 {
    let proof = match request.goal {
        _ if request.is_exact() => return planner.calls_left(),
        Goal::Joint { precision, recall } => {
            let targets = Targets { precision, recall };
            Problem { posterior, targets, risk: request.risk() }.best().calls.ceil()
        }
        // Half of the budget stays for the proof, in case the search fails.
        _ => (planner.calls_left() - planner.calls()) / 2.0,
    };
    match limit.is_final {
        true => proof,
        false => TENTATIVE_SHARE * proof - planner.certifier.labels().answers() as f64,
    }
}
