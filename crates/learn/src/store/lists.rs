//! An array of lists whose lengths differ.

use std::rc::Rc;

use bytemuck::Pod;

use super::Store;
use super::series::{Reader, Series, Writer};
use crate::Poll;

/// The items that are visited between two chances to cancel. A list counts as one more.
const POLL_ITEMS: usize = 1 << 14;

#[derive(Debug)]
pub struct Lists<T> {
    /// Where each list starts, and where the last ends.
    bounds: Series<usize>,
    items: Series<T>,
    longest: usize,
}

pub struct ListWriter<T> {
    bounds: Writer<usize>,
    items: Writer<T>,
    longest: usize,
}

impl<T: Pod> ListWriter<T> {
    pub fn new(store: &Rc<Store>) -> Self {
        let mut bounds = Writer::new(store);
        bounds.push(0);
        Self { bounds, items: Writer::new(store), longest: 0 }
    }

    pub fn len(&self) -> usize {
        self.bounds.len() - 1
    }

    pub fn push(&mut self, list: &[T]) {
        self.items.extend(list);
        self.bounds.push(self.items.len());
        self.longest = self.longest.max(list.len());
    }

    pub fn finish(self) -> Lists<T> {
        Lists { bounds: self.bounds.finish(), items: self.items.finish(), longest: self.longest }
    }
}

impl<T: Pod> Lists<T> {
    pub fn len(&self) -> usize {
        self.bounds.len() - 1
    }

    /// The items of all the lists.
    pub fn items(&self) -> usize {
        self.items.len()
    }

    pub fn longest(&self) -> usize {
        self.longest
    }

    pub fn reader(&self) -> ListReader<'_, T> {
        ListReader { bounds: self.bounds.reader(), items: self.items.reader() }
    }

    /// Visits all the lists in order.
    pub fn pass(&self, poll: Poll, mut visit: impl FnMut(&[T])) {
        let (mut reader, mut unpolled) = (self.reader(), 0);
        for index in 0..self.len() {
            let list = reader.get(index);
            unpolled += list.len() + 1;
            if unpolled >= POLL_ITEMS {
                unpolled = 0;
                poll();
            }
            visit(list);
        }
    }

    /// Visits the length of each list in order, without reading the lists.
    pub fn lengths(&self, poll: Poll, mut visit: impl FnMut(usize)) {
        let mut last = None;
        self.bounds.pass(poll, |_, bounds| {
            let lengths = bounds.iter().filter_map(|&bound| Some(bound - last.replace(bound)?));
            lengths.for_each(&mut visit);
        });
    }
}

pub struct ListReader<'a, T> {
    bounds: Reader<'a, usize>,
    items: Reader<'a, T>,
}

impl<T: Pod> ListReader<'_, T> {
    #[inline]
    pub fn get(&mut self, index: usize) -> &[T] {
        let bounds = self.bounds.slice(index..index + 2);
        self.items.slice(bounds[0]..bounds[1])
    }
}
