//! Under a limit: confirms the likeliest rows, for as long as that looks cheaper than a proof.
//!
//! It claims nothing and spends no risk, so any number of hunts may come before the one proof.

use super::board::Board;
use super::joint::{Plan, Targets};
use super::outlook::Outlook;
use super::spare;
use crate::certify::Side;
use crate::labels::Spent;
use crate::{Goal, Limit, Request};

/// A limit that may yet be raised gets this share of what a proof would cost, over all its hunts.
const TENTATIVE_SHARE: f64 = 0.5;

pub fn run(board: &mut Board, request: &Request, limit: Limit) -> Result<(), Spent> {
    let is_enough = |confirmed: u64| confirmed >= limit.rows;
    while !is_enough(board.bounds().right) && board.bounds().open > 0 {
        let outlook = board.refit();
        let missing = (limit.rows - outlook.bounds.right) as f64;
        let depth = spare(outlook.bounds.open, |rows| outlook.top.others_in(rows as f64) < missing);
        let needed = (depth.unwrap_or(0) as f64 / outlook.rows_per_call).ceil().max(1.0);
        if needed > allowance(board, &outlook, request, limit) {
            break;
        }
        // A batch is sent whole, so it holds no more rows than are expected to be needed.
        let rows = board.batch().min(needed.max(missing));
        board.evaluate_from(Side::Accept, rows as usize)?;
    }
    Ok(())
}

/// The most further calls that a hunt is worth.
fn allowance(board: &Board, outlook: &Outlook, request: &Request, limit: Limit) -> f64 {
    let proof = match request.goal {
        _ if request.is_exact() => return board.calls_left(),
        Goal::Joint { precision, recall } => {
            Plan::best(outlook, Targets { precision, recall }, request.risk()).calls.ceil()
        }
        // Half of the budget stays for the proof, in case the hunt fails.
        _ => (board.calls_left() - board.calls()) / 2.0,
    };
    match limit.is_final {
        true => proof,
        false => TENTATIVE_SHARE * proof - board.certifier.labels().answers() as f64,
    }
}
