//! Memory contexts, with a lifetime that says how long what is made in them lasts.

use std::marker::PhantomData;

use pgrx::pg_sys::{self, MemoryContext};

/// A memory context that is neither reset nor deleted during `'a`.
///
/// Every handle in this module carries one, and allocates in it, whatever the current context is.
#[derive(Clone, Copy)]
pub struct Arena<'a> {
    context: MemoryContext,
    life: PhantomData<&'a ()>,
}

impl<'a> Arena<'a> {
    /// # Safety
    ///
    /// The context is neither reset nor deleted during `'a`.
    #[inline]
    pub unsafe fn new(context: MemoryContext) -> Self {
        Self { context, life: PhantomData }
    }

    /// # Safety
    ///
    /// The current context is neither reset nor deleted during `'a`. That holds for any `'a` within
    /// a callback, since PostgreSQL frees nothing of the caller's while it waits.
    #[inline]
    pub unsafe fn current() -> Self {
        // SAFETY: as the caller promises.
        unsafe { Self::new(pg_sys::CurrentMemoryContext) }
    }

    pub fn context(self) -> MemoryContext {
        self.context
    }

    /// Runs `work` with this as the current context. After an error, its handler sets another.
    #[inline]
    pub fn run<T>(self, work: impl FnOnce() -> T) -> T {
        // SAFETY: the context is live, and a backend has one thread.
        unsafe { super::in_memory(self.context, work) }
    }
}

/// Runs `work` in memory that is freed when it returns, or with the current context if it fails.
/// No handle that is made in that memory can leave `work`.
pub fn with_scratch<T>(work: impl for<'s> FnOnce(Arena<'s>) -> T) -> T {
    // SAFETY: the context is deleted only after `work`, whose result cannot borrow from it.
    super::in_passing_memory(|| work(unsafe { Arena::current() }))
}
