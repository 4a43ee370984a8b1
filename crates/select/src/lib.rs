//! Approximate selection: finds the rows that match an expensive predicate, to a stated precision
//! and recall, while evaluating few of them.
//!
//! [`select`] takes a validated [`Request`] and a [`Population`], asks an [`Oracle`] for labels,
//! and gives the rows to return with a [`Report`]. `docs/guarantee.md` has the proofs.

#![forbid(unsafe_code)]

mod auto;
mod certify;
mod forecast;
mod groups;
mod labels;
mod population;
mod prefilters;
mod ranking;
mod report;
mod request;
mod supg;
mod walk;

use rand::SeedableRng;
use rand::rngs::StdRng;

pub use forecast::{Forecast, Prospect, forecast, range_of_calls};
pub use labels::Oracle;
use labels::{Labels, Spent};
pub use population::{Duplicates, Limit, Population};
pub use prefilters::Screening;
use report::Answer;
pub use report::{GroupReport, Guarantee, Progress, Report, Selection, Shortfall};
pub use request::{Arguments, Goal, InvalidArgument, Method, Request};
pub use walk::{Page, Walk};

/// Runs one selection. The same seed on the same population gives the same result.
pub fn select(
    request: &Request,
    population: &Population,
    oracle: &mut dyn Oracle,
    seed: u64,
) -> Result<Selection, Shortfall> {
    // Known answers may come from a run with this seed, whose coins must not be tossed again.
    let salt = population.known.iter().fold(0_u64, |salt, &(row, _)| {
        (salt.rotate_left(23) ^ (u64::from(row) + 1)).wrapping_mul(0xD1B5_4A32_D192_ED03)
    });
    let rng = &mut StdRng::seed_from_u64(seed ^ salt);
    let mut labels = Labels::new(population, oracle, request.budget);
    labels.wanted.take_if(|_| population.screening.omits());
    if let Some(limit) = population.limit.filter(|_| labels.wanted.is_some()) {
        search_to_limit(request, population, limit, &mut labels, rng);
    }
    let is_cut_short = |labels: &Labels| labels.has_enough() && labels.unseen() > 0;
    let answer = match request.method {
        _ if is_cut_short(&labels) => Ok(Answer::default()),
        _ if request.is_exact() => evaluate_all(&mut labels),
        Method::Supg => supg::run(request, &population.scores, &mut labels, rng),
        Method::Prefilters => prefilters::run(request, population, &mut labels),
        Method::Groups => groups::run(request, population, &mut labels, rng),
        _ => auto::run(request, population, &mut labels, rng),
    };
    if is_cut_short(&labels) {
        return Ok(Selection::of_confirmed(&labels, &population.scores));
    }
    let answer = answer?;
    labels.adopt(&population.withheld);
    let mut selection = answer.into_selection(&labels, &population.scores);
    if population.screening.doubt.is_some() {
        selection.report.rows_confirmed = 0;
    }
    Ok(selection)
}

/// Looks for as many matches as a limit asks for, without any claim about the rest.
fn search_to_limit(
    request: &Request,
    population: &Population,
    limit: Limit,
    labels: &mut Labels,
    rng: &mut StdRng,
) {
    let has_order = || population.scores.iter().any(|score| !score.is_nan());
    let (Ok(()) | Err(Spent)) = match request.is_exact() && !has_order() {
        _ if limit.rows > u64::from(labels.rows()) => Ok(()),
        true => labels.evaluate(0..labels.rows(), None),
        false => auto::search_to_limit(request, population, limit, labels, rng),
    };
    // A proof that was broken off and begun again would have two chances to be wrong.
    if !limit.is_final && !labels.has_enough() {
        labels.wanted = None;
    }
}

/// Evaluates every row, or none if the budget cannot cover them all.
fn evaluate_all(labels: &mut Labels) -> Result<Answer, Shortfall> {
    let shortfall = |labels: &Labels| Shortfall::unproven(labels, labels.calls_to_finish());
    if labels.calls_to_finish() > labels.calls_left() {
        return Err(shortfall(labels));
    }
    labels.evaluate(0..labels.rows(), None).map_err(|Spent| shortfall(labels))?;
    Ok(Answer::new(Vec::new(), 1.0, 1.0))
}
