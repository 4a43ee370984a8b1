//! An array that is written in order, and then only read.

use std::fmt;
use std::ops::Range;
use std::rc::Rc;

use bytemuck::Pod;

use super::{File, Store};
use crate::Poll;

/// An array takes its room, or writes to its file, this many bytes at a time.
const STEP: usize = 64 << 10;
/// The most bytes that are read ahead, and written at once.
const WINDOW: usize = 256 << 10;
/// A read this many bytes or fewer past the last is part of a run, which reads ahead ever further.
const NEAR: usize = 8 << 10;
/// The items in one step of a pass.
const CHUNK: usize = 4096;

pub struct Series<T> {
    store: Rc<Store>,
    file: Option<Box<dyn File>>,
    /// The items in the file.
    written: usize,
    /// The items after those. A finished series has all its items here, or none.
    tail: Vec<T>,
    /// The bytes of the store's room that it holds.
    held: usize,
}

impl<T> Drop for Series<T> {
    fn drop(&mut self) {
        self.store.give_back(self.held);
    }
}

impl<T> fmt::Debug for Series<T> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{} items in a file and {} in memory", self.written, self.tail.len())
    }
}

pub struct Writer<T>(Series<T>);

impl<T: Pod> Writer<T> {
    pub fn new(store: &Rc<Store>) -> Self {
        Self(Series { store: Rc::clone(store), file: None, written: 0, tail: Vec::new(), held: 0 })
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub fn push(&mut self, item: T) {
        self.extend(&[item]);
    }

    #[inline]
    pub fn extend(&mut self, items: &[T]) {
        self.0.tail.extend_from_slice(items);
        if size_of_val(&self.0.tail[..]) >= self.0.held + STEP {
            self.make_room();
        }
    }

    fn make_room(&mut self) {
        let series = &mut self.0;
        let more = size_of_val(&series.tail[..]) - series.held;
        // The system may refuse memory that the limit allows.
        if series.file.is_none()
            && series.tail.try_reserve(WINDOW / size_of::<T>()).is_ok()
            && series.store.take(more)
        {
            series.held += more;
        } else {
            self.flush();
        }
    }

    fn flush(&mut self) {
        let series = &mut self.0;
        let Some(storage) = &series.store.storage else { return };
        let file = series.file.get_or_insert_with(|| storage.create());
        bytemuck::cast_slice(&series.tail).chunks(WINDOW).for_each(|bytes| file.append(bytes));
        series.written += series.tail.len();
        series.tail.clear();
        series.tail.shrink_to(2 * STEP / size_of::<T>());
        series.store.give_back(std::mem::take(&mut series.held));
    }

    pub fn finish(mut self) -> Series<T> {
        if self.0.file.is_some() {
            self.flush();
        }
        self.0.tail.shrink_to_fit();
        self.0
    }
}

impl<T: Pod> Series<T> {
    pub fn len(&self) -> usize {
        self.written + self.tail.len()
    }

    pub fn reader(&self) -> Reader<'_, T> {
        Reader { series: self, window: Vec::new(), start: 0 }
    }

    /// Visits all the items in order, some at a time, with the index of the first.
    pub fn pass(&self, poll: Poll, mut visit: impl FnMut(usize, &[T])) {
        let mut reader = self.reader();
        for start in (0..self.len()).step_by(CHUNK) {
            poll();
            visit(start, reader.slice(start..self.len().min(start + CHUNK)));
        }
    }

    /// A new series in the same store, with an item for each of these.
    pub fn map<U: Pod>(&self, poll: Poll, mut convert: impl FnMut(T) -> U) -> Series<U> {
        let mut converted = Writer::new(&self.store);
        self.pass(poll, |_, items| items.iter().for_each(|&item| converted.push(convert(item))));
        converted.finish()
    }
}

/// Reads in any order, and fastest in rising order.
pub struct Reader<'a, T> {
    series: &'a Series<T>,
    /// The items from `start` on that were last read from the file.
    window: Vec<T>,
    start: usize,
}

impl<T: Pod> Reader<'_, T> {
    #[inline]
    pub fn get(&mut self, index: usize) -> T {
        self.slice(index..index + 1)[0]
    }

    #[inline]
    pub fn slice(&mut self, range: Range<usize>) -> &[T] {
        let Some(file) = &self.series.file else { return &self.series.tail[range] };
        if range.is_empty() {
            return &[];
        } else if range.start < self.start || range.end > self.start + self.window.len() {
            self.fill(file.as_ref(), &range);
        }
        &self.window[range.start - self.start..range.end - self.start]
    }

    fn fill(&mut self, file: &dyn File, range: &Range<usize>) {
        let [near, most] = [NEAR, WINDOW].map(|bytes| bytes / size_of::<T>());
        let is_run = (self.start..self.start + self.window.len() + near).contains(&range.start);
        let ahead = if is_run { (2 * self.window.len()).clamp(near, most) } else { 0 };
        let length = ahead.max(range.len()).min(self.series.written - range.start);
        self.window.resize(length, T::zeroed());
        self.start = range.start;
        file.read(range.start * size_of::<T>(), bytemuck::cast_slice_mut(&mut self.window));
    }
}
