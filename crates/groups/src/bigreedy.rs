//! BiGreedy (section 3.2.2): retrieve the likeliest groups until recall holds, then evaluate the
//! least likely of those until precision holds.
//!
//! It never trades one step against the other, so the linear program can do better.

use crate::program::Program;
use crate::{Decision, Group};

/// If the steps run out, the result falls short of a constraint.
pub fn solve(program: &Program, groups: &[Group]) -> Vec<Decision> {
    let mut order: Vec<usize> = (0..groups.len()).collect();
    order.sort_by(|&a, &b| groups[b].selectivity.total_cmp(&groups[a].selectivity));
    let mut decisions =
        vec![Decision { retrieve: f64::from(program.retrieves_all), evaluate: 0.0 }; groups.len()];
    // The share of a step, up to `most`, that makes up what is missing.
    let step = |missing: &mut f64, gain: f64, most: f64| {
        let share = if *missing > 0.0 && gain > 0.0 { (*missing / gain).min(most) } else { 0.0 };
        *missing -= share * gain;
        share
    };
    if let Some(recall) = &program.recall {
        let mut missing = recall.noise - recall.mean.fixed();
        order.iter().for_each(|&group| {
            decisions[group].retrieve = step(&mut missing, recall.mean.terms[group].retrieve, 1.0)
        });
    }
    if let Some(precision) = &program.precision {
        let mut missing = precision.noise - precision.mean.at(&decisions);
        for &group in order.iter().rev() {
            decisions[group].evaluate =
                step(&mut missing, precision.mean.terms[group].evaluate, decisions[group].retrieve);
        }
    }
    decisions
}
