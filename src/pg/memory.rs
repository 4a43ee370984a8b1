//! Memory contexts.

use pgrx::pg_sys;

/// Runs `work` in a memory context. After an error, its handler sets another.
pub unsafe fn in_memory<T>(context: pg_sys::MemoryContext, work: impl FnOnce() -> T) -> T {
    // SAFETY: the caller's context is valid.
    unsafe {
        let outer = (&raw mut pg_sys::CurrentMemoryContext).replace(context);
        let result = work();
        pg_sys::CurrentMemoryContext = outer;
        result
    }
}

/// Runs `work` in memory that is freed when it returns, or with the current context if it fails.
pub fn in_passing_memory<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: the context is made and deleted here. Callers return nothing that points into it.
    unsafe {
        let context = pg_sys::AllocSetContextCreateInternal(
            pg_sys::CurrentMemoryContext,
            c"pg_approx".as_ptr(),
            pg_sys::ALLOCSET_DEFAULT_MINSIZE as usize,
            pg_sys::ALLOCSET_DEFAULT_INITSIZE as usize,
            pg_sys::ALLOCSET_DEFAULT_MAXSIZE as usize,
        );
        let result = in_memory(context, work);
        pg_sys::MemoryContextDelete(context);
        result
    }
}
