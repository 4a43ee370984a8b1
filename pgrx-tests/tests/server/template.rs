//! SQL with choices in it: `«a|b»` stands for `a` or for `b`, and choices can nest.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

/// Makes every choice, innermost first.
pub fn expand(template: &str, rng: &mut StdRng) -> String {
    let mut text = template.to_owned();
    while let Some((before, after)) = text.split_once('»') {
        let (before, choices) = before.rsplit_once('«').expect(template);
        text = [before, Vec::from_iter(choices.split('|')).choose(rng).unwrap(), after].concat();
    }
    text
}

/// Expands one of the templates.
pub fn choose(templates: &[&str], rng: &mut StdRng) -> String {
    expand(templates.choose(rng).unwrap(), rng)
}
