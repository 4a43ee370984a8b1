//! Several expensive predicates joined by AND (section 5). Evaluation stops at the first that
//! fails, so the cheapest order is by rising cost per rejection, and it can differ by group.

use serde::Deserialize;

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Conjunct {
    pub cost: f64,
    pub selectivity: f64,
}

impl Conjunct {
    /// The best order of independent predicates, as indexes. Ties keep the order as written.
    pub fn order(all: &[Self]) -> Vec<usize> {
        let rank =
            |index: usize| (1.0 - all[index].selectivity) / all[index].cost.max(f64::MIN_POSITIVE);
        let mut order: Vec<usize> = (0..all.len()).collect();
        order.sort_by(|&a, &b| rank(b).total_cmp(&rank(a)));
        order
    }

    /// All of them in that order, as one predicate.
    pub fn combined(all: &[Self]) -> Self {
        Self::order(all).into_iter().fold(Self { cost: 0.0, selectivity: 1.0 }, |before, index| {
            Self {
                cost: before.cost + before.selectivity * all[index].cost,
                selectivity: before.selectivity * all[index].selectivity,
            }
        })
    }
}

/// Learns the best order for each group while it evaluates.
#[derive(Debug)]
pub struct Conjunction {
    costs: Vec<f64>,
    /// Each predicate's passes and trials: first over all rows, then in each group.
    counts: Vec<Vec<(f64, f64)>>,
}

impl Conjunction {
    pub fn new(costs: Vec<f64>) -> Self {
        Self { costs, counts: Vec::new() }
    }

    /// Whether all the predicates hold for a row. `holds` evaluates one of them.
    pub fn evaluate(&mut self, group: usize, mut holds: impl FnMut(usize) -> bool) -> bool {
        let own = group + 1;
        self.counts.resize(self.counts.len().max(own + 1), vec![(0.0, 0.0); self.costs.len()]);
        // Optimism about a predicate's rejections gets it tried first until they are known.
        let conjunct = |(index, &cost): (usize, &f64)| {
            let rate =
                |(passes, trials): (f64, f64), prior: f64| (passes + 2.0 * prior) / (trials + 2.0);
            let local = self.counts[own][index];
            let doubt = 0.5 / (local.1 + 1.0).sqrt();
            Conjunct { cost, selectivity: rate(local, rate(self.counts[0][index], 0.5)) - doubt }
        };
        let conjuncts: Vec<Conjunct> = self.costs.iter().enumerate().map(conjunct).collect();
        Conjunct::order(&conjuncts).into_iter().all(|index| {
            let passed = holds(index);
            for counts in [0, own] {
                let (passes, trials) = &mut self.counts[counts][index];
                (*passes, *trials) = (*passes + f64::from(passed), *trials + 1.0);
            }
            passed
        })
    }
}
