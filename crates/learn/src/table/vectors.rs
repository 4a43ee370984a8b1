//! Embeddings, at one byte an element.

use std::rc::Rc;

use super::block::{Block, Entry, Picks, Reach, add_by_id, dense};
use crate::Poll;
use crate::store::{Lists, Series};

#[derive(Debug)]
pub struct Vectors {
    /// Each row's vector.
    pub ids: Rc<Series<u32>>,
    /// Each distinct vector, in steps of its scale. Their lengths may differ.
    pub steps: Lists<i8>,
    pub scales: Series<f32>,
}

impl Vectors {
    /// A dot product over the shorter of the two, in lanes that the compiler can run side by side.
    #[inline]
    pub fn dot<T: Copy + Into<f32>>(a: &[T], b: &[f32]) -> f32 {
        let length = a.len().min(b.len());
        let ((a, a_rest), (b, b_rest)) =
            (a[..length].as_chunks::<16>(), b[..length].as_chunks::<16>());
        let mut lanes = [0.0; 16];
        for (a, b) in a.iter().zip(b) {
            (0..16).for_each(|lane| lanes[lane] += a[lane].into() * b[lane]);
        }
        a_rest.iter().zip(b_rest).map(|(&a, b)| a.into() * b).chain(lanes).sum()
    }
}

impl Block for Vectors {
    fn width(&self) -> usize {
        self.steps.longest()
    }

    fn most_entries(&self) -> usize {
        self.width()
    }

    fn size(&self) -> usize {
        self.steps.items() + self.ids.len()
    }

    fn read(&self, picks: &Picks, _: Reach, visit: &mut dyn FnMut(usize, &[Entry])) {
        let (mut steps, mut scales) = (self.steps.reader(), self.scales.reader());
        for (place, id) in picks.of(&self.ids) {
            let scale = scales.get(id as usize);
            let values = steps.get(id as usize).iter().map(|&steps| f32::from(steps) * scale);
            visit(place, &(0..).zip(values).collect::<Vec<_>>());
        }
    }

    fn multiply(&self, weights: &[Entry], _: Reach, sums: &mut [f32], poll: Poll) {
        let (weights, mut scales) = (dense(weights, self.width()), self.scales.reader());
        let mut products = Vec::with_capacity(self.scales.len());
        self.steps.pass(poll, |steps| {
            products.push(scales.get(products.len()) * Self::dot(steps, &weights));
        });
        add_by_id(&self.ids, &products, sums, poll);
    }
}
