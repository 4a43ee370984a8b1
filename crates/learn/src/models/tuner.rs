//! The linear model's settings. Each fit tries their neighbours, and moves to any that does better.

use std::ops::RangeInclusive;

use rand::rngs::StdRng;

use super::linear::Linear;
use super::pool::Pool;
use super::problem::Problem;
use crate::Poll;
use crate::table::{Table, View};

/// The freedom starts here, and moves by this factor.
const FIRST_FREEDOM: f64 = 4.0;
const FREEDOM_STEP: f64 = 2.5;
const FREEDOMS: RangeInclusive<f64> = 0.2..=200.0;
/// Selective penalties must lower the loss by this share, since labels that were chosen for being in
/// doubt flatter them.
const SELECTIVE_GAIN: f64 = 0.03;

pub struct Tuner<'a> {
    /// The first is in use.
    views: Vec<View<'a>>,
    freedom: f64,
    /// The factor by which the next fit tries another freedom.
    step: f64,
    is_selective: bool,
}

impl<'a> Tuner<'a> {
    pub fn new(table: &'a Table) -> Self {
        Self {
            views: table.views(),
            freedom: FIRST_FREEDOM,
            step: FREEDOM_STEP,
            is_selective: false,
        }
    }

    pub fn view(&self) -> View<'a> {
        self.views[0]
    }

    /// A fit with the present penalties.
    pub fn fit(&self, view: View<'a>, pool: &Pool, rng: &mut StdRng, poll: Poll) -> Linear<'a> {
        Linear::fit(&Problem::new(view, pool, self.is_selective, poll), self.freedom, rng, poll)
    }

    /// The best fit among the present settings and their neighbours.
    pub fn improve(&mut self, pool: &Pool, rng: &mut StdRng, poll: Poll) -> Linear<'a> {
        let mut problem = Problem::new(self.view(), pool, self.is_selective, poll);
        let mut best = Linear::fit(&problem, self.freedom, rng, poll);
        // Takes a fit whose loss is under the best one's times a factor.
        let mut takes = |fit: Linear<'a>, factor: f64| {
            let is_better = pool.loss(&fit.held_out) < factor * pool.loss(&best.held_out);
            if is_better {
                best = fit;
            }
            is_better
        };

        let freedom = self.freedom * self.step;
        if FREEDOMS.contains(&freedom) && takes(Linear::fit(&problem, freedom, rng, poll), 1.0) {
            self.freedom = freedom;
        } else {
            self.step = 1.0 / self.step;
        }
        if self.is_selective || problem.is_wordy() {
            problem.set_selective(!self.is_selective, poll);
            let factor = 1.0 + if self.is_selective { SELECTIVE_GAIN } else { -SELECTIVE_GAIN };
            self.is_selective ^= takes(Linear::fit(&problem, self.freedom, rng, poll), factor);
        }
        drop(problem);
        for index in 1..self.views.len() {
            // A few words in the rest of a long text show only under selective penalties.
            let is_selective = self.is_selective || self.views[index].reads_tails();
            let problem = Problem::new(self.views[index], pool, is_selective, poll);
            if takes(Linear::fit(&problem, self.freedom, rng, poll), 1.0) {
                self.views.swap(0, index);
                self.is_selective = is_selective;
            }
        }
        best
    }
}
