//! Calls against rows on generated tables with a good proxy, beside the floor. Calls do not depend
//! on the server, so this runs the selection itself.

use anyhow::{Result, anyhow};
use approx_select::{Arguments, Oracle, Population, Request, select};
use plotters::prelude::*;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use statrs::distribution::{ContinuousCDF, Normal};

use crate::plot::{self, COLOURS};
use crate::print_table;

const TARGET: f64 = 0.9;
const CONFIDENCE: f64 = 0.95;
const ROWS: [usize; 3] = [100_000, 1_000_000, 10_000_000];
const MATCHES: [usize; 4] = [100, 1000, 10_000, 100_000];
/// The standard deviations between the mean scores of matches and of other rows. At the first they
/// never overlap.
const SEPARATIONS: [(&str, f64); 2] = [("Perfect proxy", 50.0), ("Five deviations apart", 5.0)];
/// Rows, matches and targets that were set aside while the planner was designed.
const SET_ASIDE: [(usize, usize, f64); 2] = [(1_000_000, 2000, 0.8), (1_000_000, 5000, 0.97)];

/// The first so many rows match.
struct FirstRows(usize);

impl Oracle for FirstRows {
    fn evaluate(&mut self, rows: &[u32], _: Option<usize>, answers: &mut Vec<bool>) {
        answers.extend(rows.iter().map(|&row| (row as usize) < self.0));
    }
}

struct Case {
    rows: usize,
    matches: usize,
    target: f64,
    floor: f64,
    /// The mean calls at each separation.
    calls: Vec<f64>,
}

/// The fewest calls that can prove a recall on any data.
pub fn floor(rows: f64, matches: f64, recall: f64, confidence: f64) -> f64 {
    let tolerated = (matches * (1.0 - recall) / recall + 1e-9).floor();
    rows * (1.0 - (1.0 - confidence).powf(1.0 / (tolerated + 1.0)))
}

pub fn run(runs: u32) -> Result<()> {
    let mut rng = StdRng::seed_from_u64(1);
    let noise: Vec<f64> =
        (0..ROWS[2]).map(|_| Normal::standard().inverse_cdf(rng.random())).collect();
    let grid = ROWS.into_iter().flat_map(|rows| MATCHES.map(|matches| (rows, matches, TARGET)));
    let cases: Vec<Case> = (grid.chain(SET_ASIDE))
        .map(|(rows, matches, target)| measure(&noise[..rows], matches, target, runs))
        .collect::<Result<_>>()?;
    let heading = ["Rows", "Matches", "Target", "Floor", "Aim", SEPARATIONS[0].0, SEPARATIONS[1].0];
    let mut table = vec![heading.map(String::from).to_vec()];
    for case in &cases {
        let mut line =
            vec![case.rows.to_string(), case.matches.to_string(), case.target.to_string()];
        let calls = [case.floor, 1.5 * case.floor + 1500.0].into_iter().chain(case.calls.clone());
        line.extend(calls.map(|calls| format!("{calls:.0}")));
        table.push(line);
    }
    print_table("A good proxy: mean calls", &table);
    draw(&cases)
}

fn measure(noise: &[f64], matches: usize, target: f64, runs: u32) -> Result<Case> {
    let request = Request::new(&Arguments {
        min_precision: Some(target),
        min_recall: Some(target),
        confidence: Some(CONFIDENCE),
        budget: None,
        method: Some("auto".to_owned()),
    })
    .map_err(|error| anyhow!("{error:?}"))?;
    let mut calls = Vec::new();
    for (_, separation) in SEPARATIONS {
        let mut population = Population::distinct(noise.to_vec());
        population.scores[..matches].iter_mut().for_each(|score| *score += separation);
        let mut total = 0;
        for seed in 1..=runs {
            let selection = select(&request, &population, &mut FirstRows(matches), seed.into());
            total += selection.map_err(|shortfall| anyhow!("{shortfall:?}"))?.report.calls;
        }
        calls.push(total as f64 / f64::from(runs));
    }
    let (rows, floor) =
        (noise.len(), floor(noise.len() as f64, matches as f64, target, CONFIDENCE));
    Ok(Case { rows, matches, target, floor, calls })
}

/// A panel for each number of matches.
fn draw(cases: &[Case]) -> Result<()> {
    plot::to_docs("floor.svg", (860, 640), |area| {
        for (panel, matches) in area.split_evenly((2, 2)).iter().zip(MATCHES) {
            let cases =
                || cases.iter().filter(|case| (case.matches, case.target) == (matches, TARGET));
            let (x, y) = (("Millions of rows", 0.08..12.5), ("Thousands of calls", 0.01..5000.0));
            let mut chart = plot::log_chart(panel, &format!("{matches} matches"), x, y)?;
            for (index, colour) in COLOURS.into_iter().enumerate() {
                let point = |case: &Case| {
                    (case.rows as f64 / 1e6, case.calls.get(index).unwrap_or(&case.floor) / 1e3)
                };
                let points: Vec<(f64, f64)> = cases().map(point).collect();
                chart.draw_series(points.iter().map(|&at| Circle::new(at, 3, colour.filled())))?;
                let name = SEPARATIONS.get(index).map_or("Floor", |separation| separation.0);
                plot::name(chart.draw_series([PathElement::new(points, colour)])?, name, colour);
            }
            if matches == MATCHES[0] {
                plot::legend(&mut chart, SeriesLabelPosition::LowerRight)?;
            }
        }
        Ok(())
    })
}
