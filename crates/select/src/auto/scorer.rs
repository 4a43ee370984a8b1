//! The scores that rank the rows: the proxy, or a model that is trained again as labels arrive.
//! This is the planner's only use of the learner.

use std::borrow::Cow;

use approx_learn::{Learner, Model};
use rand::rngs::StdRng;

use crate::Population;
use crate::certify::Certifier;

/// A score is learned again when the labels have grown by this factor, so that all the fits
/// together cost a few times the last.
const RETRAINING: f64 = 1.3;

pub struct Scorer<'a> {
    proxy: &'a [f64],
    learner: Option<Learner<'a>>,
    /// The labels and the matches that the learner last saw.
    trained_on: (f64, f64),
}

impl<'a> Scorer<'a> {
    pub fn new(population: &'a Population) -> Self {
        let learner =
            population.features.as_ref().filter(|table| table.has_features()).map(Learner::new);
        Self { proxy: &population.scores, learner, trained_on: (0.0, 0.0) }
    }

    pub fn has_features(&self) -> bool {
        self.learner.is_some()
    }

    /// Whether no model has yet done better than the proxy.
    pub fn uses_proxy(&self) -> bool {
        self.learner.as_ref().is_none_or(|learner| learner.model == Model::Proxy)
    }

    /// What ranks the rows, if there are features to learn from.
    pub fn model_name(&self) -> Option<String> {
        self.learner.as_ref().map(|learner| learner.model.to_string())
    }

    /// Trains again if that is due. Gives every row's score, unless the scores stay as they were.
    pub fn retrain(
        &mut self,
        certifier: &mut Certifier,
        rng: &mut StdRng,
    ) -> Option<Cow<'a, [f64]>> {
        let learner = self.learner.as_mut()?;
        let examples = certifier.labels().examples(0).collect::<Vec<_>>();
        let now =
            (examples.len() as f64, examples.iter().filter(|example| example.1).count() as f64);
        if now.0 <= RETRAINING * self.trained_on.0 && now.1 <= 2.0 * self.trained_on.1 {
            return None;
        }
        self.trained_on = now;
        let was_proxy = learner.model == Model::Proxy;
        match learner.fit(&examples, rng, &mut || certifier.poll()) {
            Some(scores) => Some(Cow::Owned(scores)),
            None if was_proxy => None,
            None => Some(Cow::Borrowed(self.proxy)),
        }
    }
}
