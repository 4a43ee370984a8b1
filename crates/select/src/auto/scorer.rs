//! The scores that rank the rows: the proxy, or a model that is trained again as labels arrive.
//! This is the planner's only use of the learner.

use std::borrow::Cow;

use approx_learn::Learner;
use rand::rngs::StdRng;

use crate::Population;
use crate::certify::Certifier;

pub struct Scorer<'a> {
    proxy: &'a [f64],
    learner: Option<Learner<'a>>,
}

impl<'a> Scorer<'a> {
    pub fn new(population: &'a Population) -> Self {
        let learner =
            population.features.as_ref().filter(|table| table.has_features()).map(Learner::new);
        Self { proxy: &population.scores, learner }
    }

    pub fn has_features(&self) -> bool {
        self.learner.is_some()
    }

    /// Whether no model has yet done better than the proxy.
    pub fn uses_proxy(&self) -> bool {
        self.learner.as_ref().is_none_or(|learner| !learner.model.is_learned())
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
        let matches = examples.iter().filter(|example| example.1).count();
        if !learner.is_due(examples.len(), matches) {
            return None;
        }
        let was_proxy = !learner.model.is_learned();
        match learner.fit(&examples, rng, &mut || certifier.poll()) {
            Some(scores) => Some(Cow::Owned(scores)),
            None if was_proxy => None,
            None => Some(Cow::Borrowed(self.proxy)),
        }
    }
}
