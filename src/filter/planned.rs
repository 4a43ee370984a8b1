//! What the planner tells the executor.

use approx_select::{Prospect, Request};
use pgrx::pg_sys::CustomScan;
use serde::{Deserialize, Serialize};

use super::prefilters::Prefilters;
use crate::calls::costs::Costs;
use crate::calls::{Operands, Template, scores};
use crate::pg::{Node, Ref};
use crate::rows::features::Feature;

/// It travels in `custom_private`.
#[derive(Clone, Serialize, Deserialize)]
pub struct Planned {
    pub prospect: Prospect,
    /// With typical values for the options that are not yet known.
    pub likely: Request,
    /// The number of the expressions' inputs.
    pub inputs: usize,
    pub template: Template,
    pub costs: Costs,
    pub operands: Operands,
    pub prefilters: Prefilters,
    /// The child is an index-only scan that gives the scores, and rows are fetched from its table.
    pub is_indexed: bool,
    /// The planner was told that one row will do, as it is for EXISTS.
    pub is_existence_test: bool,
    /// One for each of the expressions' features.
    pub features: Vec<Feature>,
    /// The cost of passing a row on, where a call costs 1.
    pub retrieve_cost: f64,
    /// The statement updates or locks rows, so a concurrent update can make the executor run the node again.
    pub may_be_rechecked: bool,
    /// If the child is sorted for an `ORDER BY` with a `LIMIT`: the share of its rows that the
    /// limit is expected to need.
    pub walked_share: Option<f64>,
    /// Such a limit stands somewhere above, whether or not the child is sorted for it.
    pub is_paged: bool,
    /// The call is part of a view, and so may read what the caller cannot.
    pub is_stored: bool,
}

impl Planned {
    pub fn is_ordered(&self) -> bool {
        self.walked_share.is_some()
    }

    /// Notes that the child is sorted. `limit` is the count plus the offset, if they are known.
    pub fn walk_to(&mut self, limit: Option<f64>) {
        let matches = (self.prospect.rows * self.prospect.selectivity).max(1.0);
        self.walked_share = Some(limit.map_or(1.0, |rows| (rows / matches).min(1.0)));
    }
}

/// The layout of `custom_exprs`.
pub struct Expressions<'a> {
    pub predicate: Node<'a>,
    pub proxy: Node<'a>,
    pub options: [Node<'a>; 5],
    /// One for each prefilter. It is NULL if the node has no use for it.
    pub tests: Vec<Node<'a>>,
    pub features: Vec<Node<'a>>,
    pub inputs: Vec<Node<'a>>,
    pub fixed: Vec<Node<'a>>,
}

impl<'a> Expressions<'a> {
    pub fn into_list(self) -> Vec<Node<'a>> {
        let first = [self.predicate, self.proxy];
        [&first[..], &self.options, &self.tests, &self.features, &self.inputs, &self.fixed].concat()
    }

    /// Those that are computed from rows once they are stored. If a score is paid for, all scores are.
    pub fn of_stored_rows(&self) -> Vec<Node<'a>> {
        let scores = [&[self.proxy], &self.features[..]].concat();
        match scores.iter().copied().any(scores::is_paid) {
            true => [&[self.predicate], &scores[..], &self.tests].concat(),
            false => vec![self.predicate],
        }
    }

    /// `plan` is a filter's.
    pub fn of(plan: Ref<'a, CustomScan>) -> (Self, Planned) {
        let planned: Planned = plan.private();
        let all = plan.custom_exprs();
        let (tests, rest) = all[7..].split_at(planned.prefilters.len());
        let (features, inputs) = rest.split_at(planned.features.len());
        let (inputs, fixed) = inputs.split_at(planned.inputs);
        let options = std::array::from_fn(|i| all[2 + i]);
        (
            Self {
                predicate: all[0],
                proxy: all[1],
                options,
                tests: tests.to_vec(),
                features: features.to_vec(),
                inputs: inputs.to_vec(),
                fixed: fixed.to_vec(),
            },
            planned,
        )
    }
}
