//! Turns the arguments of a filter into a request that is known to make sense.

use serde::{Deserialize, Serialize};

use crate::Guarantee;
use crate::labels::Labels;

/// The arguments as the user gave them; `None` is SQL's NULL.
#[derive(Clone, Debug, Default)]
pub struct Arguments {
    pub min_precision: Option<f64>,
    pub min_recall: Option<f64>,
    pub confidence: Option<f64>,
    pub budget: Option<i64>,
    pub method: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum InvalidArgument {
    Null(&'static str),
    Target {
        name: &'static str,
        value: f64,
    },
    Confidence(f64),
    Budget(i64),
    UnknownMethod,
    /// `supg` was asked for a confidence of 1, which a normal approximation cannot give.
    CertainSupg,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Method {
    Auto,
    Supg,
    Groups,
    Exact,
    Prefilters,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Goal {
    /// Meet both targets with the fewest calls.
    Joint { precision: f64, recall: f64 },
    /// Meet this precision, with the highest recall that the budget allows.
    Precision(f64),
    /// Meet this recall, with the highest precision that the budget allows.
    Recall(f64),
}

impl Goal {
    pub fn precision(self) -> Option<f64> {
        match self {
            Self::Joint { precision, .. } | Self::Precision(precision) => Some(precision),
            Self::Recall(_) => None,
        }
    }

    pub fn recall(self) -> Option<f64> {
        match self {
            Self::Joint { recall, .. } | Self::Recall(recall) => Some(recall),
            Self::Precision(_) => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Request {
    pub goal: Goal,
    pub confidence: f64,
    pub budget: Option<u64>,
    pub method: Method,
}

impl Request {
    pub fn new(arguments: &Arguments) -> Result<Self, InvalidArgument> {
        let precision = target("min_precision", arguments.min_precision)?;
        let recall = target("min_recall", arguments.min_recall)?;
        let confidence = arguments.confidence.ok_or(InvalidArgument::Null("confidence"))?;
        if !(confidence > 0.0 && confidence <= 1.0) {
            return Err(InvalidArgument::Confidence(confidence));
        }
        let budget = arguments
            .budget
            .map(|calls| u64::try_from(calls).map_err(|_| InvalidArgument::Budget(calls)))
            .transpose()?;
        let name = arguments.method.as_ref().ok_or(InvalidArgument::Null("method"))?;
        let method = match name.to_ascii_lowercase().as_str() {
            "auto" => Method::Auto,
            "supg" if confidence == 1.0 => return Err(InvalidArgument::CertainSupg),
            "supg" => Method::Supg,
            "exact" => Method::Exact,
            "groups" => Method::Groups,
            // With no target for recall there is no bound on misses to plan for.
            "prefilters" if budget.is_some() && recall.is_none() => Method::Auto,
            "prefilters" => Method::Prefilters,
            _ => return Err(InvalidArgument::UnknownMethod),
        };
        let goal = match (precision, recall, budget) {
            (_, None, Some(_)) => Goal::Precision(precision.unwrap_or(1.0)),
            (None, Some(recall), Some(_)) => Goal::Recall(recall),
            _ => Goal::Joint { precision: precision.unwrap_or(1.0), recall: recall.unwrap_or(1.0) },
        };
        Ok(Self { goal, confidence, budget, method })
    }

    /// The same request with at most this budget.
    pub fn capped(self, calls: u64) -> Self {
        Self { budget: Some(self.budget.map_or(calls, |budget| budget.min(calls))), ..self }
    }

    /// The same request without a budget, if that budget can only stop the run and never steers it.
    pub fn unbudgeted(self) -> Option<Self> {
        let is_joint = matches!(self.goal, Goal::Joint { .. });
        (is_joint && self.guarantee() == Guarantee::FiniteSample)
            .then_some(Self { budget: None, ..self })
    }

    pub fn guarantee(&self) -> Guarantee {
        match self.method {
            _ if self.is_exact() => Guarantee::Exact,
            Method::Supg => Guarantee::Asymptotic,
            Method::Groups => Guarantee::ModelBased,
            Method::Prefilters => Guarantee::CatalogBased,
            _ => Guarantee::FiniteSample,
        }
    }

    pub fn is_exact(&self) -> bool {
        self.method == Method::Exact || self.goal == Goal::Joint { precision: 1.0, recall: 1.0 }
    }

    /// Whether the method would use features, were there any.
    pub fn uses_features(&self) -> bool {
        !self.is_exact() && matches!(self.method, Method::Auto | Method::Groups)
    }

    /// Whether a budget that is meant to be used up covers every row.
    pub(crate) fn budget_buys_all(&self, labels: &Labels) -> bool {
        !matches!(self.goal, Goal::Joint { .. }) && labels.calls_left() >= labels.calls_to_finish()
    }

    /// The probability with which the targets may be missed.
    pub fn risk(&self) -> f64 {
        1.0 - self.confidence
    }
}

fn target(name: &'static str, value: Option<f64>) -> Result<Option<f64>, InvalidArgument> {
    match value {
        Some(value) if !(0.0..=1.0).contains(&value) => {
            Err(InvalidArgument::Target { name, value })
        }
        _ => Ok(value),
    }
}
