//! Functions that return a set a row at a time, and what they keep between calls.

use std::marker::PhantomData;

use pgrx::PgMemoryContexts;
use pgrx::pg_sys::{self, Datum, ExprDoneCond, Oid, TupleTableSlot, Tuplestorestate};

use super::{Arena, Arguments, Value};
use crate::error::boundary;

/// A SQL function that gives one row in each call.
pub trait SetReturning {
    /// It is dropped with its arena, so also after an error.
    type State<'a>;

    /// Raises the error for a caller that takes no set.
    fn refuse() -> !;

    /// The arena is the current context, and lasts until the set ends.
    fn start<'a>(arguments: Arguments, arena: Arena<'a>) -> Self::State<'a>;

    /// None ends the set.
    fn next<'c>(state: &mut Self::State<'_>, arena: Arena<'c>) -> Option<Value<'c>>;

    /// The set has ended, or will be read no further. After an error this is not called.
    fn close(state: Self::State<'_>);
}

/// None once it is closed.
type Kept<S> = Option<<S as SetReturning>::State<'static>>;

impl<'c> Arguments<'c> {
    /// The whole body of a function that returns a set.
    ///
    /// # Safety
    ///
    /// Nothing else uses the call's `fn_extra`: every call of this function comes here, once and
    /// with the same `S`.
    pub unsafe fn next_of_set<S: SetReturning>(self) -> Value<'c> {
        let call = self.as_ptr();
        // SAFETY: a call's result information is null or a node.
        let result = unsafe { super::cast::<pg_sys::ReturnSetInfo>((*call).resultinfo.cast()) };
        let Some(result) = result else { S::refuse() };
        // SAFETY: the state is dropped with the arena, and `S` works for any lifetime, so it cannot
        // let it out. Callbacks run last first, so `close` runs before the arena goes.
        unsafe {
            if (*(*call).flinfo).fn_extra.is_null() {
                let calls = pg_sys::init_MultiFuncCall(call);
                let arena = Arena::new((*calls).multi_call_memory_ctx);
                let state: Kept<S> = Some(arena.run(|| S::start(self, arena)));
                let kept = PgMemoryContexts::For(arena.context()).leak_and_drop_on_delete(state);
                (*calls).user_fctx = kept.cast();
                pg_sys::RegisterExprContextCallback(result.econtext, Some(close::<S>), kept.into());
            }
        }
        // SAFETY: the first call has stored the state, and no other call of this set is under way.
        let (calls, kept) = unsafe {
            let calls = pg_sys::per_MultiFuncCall(call);
            (calls, &mut *(*calls).user_fctx.cast::<Kept<S>>())
        };
        if let Some(row) = kept.as_mut().and_then(|state| S::next(state, self.arena())) {
            result.isDone = ExprDoneCond::ExprMultipleResult;
            return row;
        }
        let state = kept.take();
        // SAFETY: the callback would otherwise outlast the state, whose memory goes only after
        // it is closed.
        unsafe {
            let kept = (*calls).user_fctx.into();
            pg_sys::UnregisterExprContextCallback(result.econtext, Some(close::<S>), kept);
            state.into_iter().for_each(S::close);
            pg_sys::end_MultiFuncCall(call, calls);
            result.isDone = ExprDoneCond::ExprEndResult;
            self.arena().null(pg_sys::get_func_rettype((*(*call).flinfo).fn_oid))
        }
    }
}

/// For a set that is not read to its end.
unsafe extern "C-unwind" fn close<S: SetReturning>(kept: Datum) {
    // SAFETY: the callback is registered only while the state lives.
    let kept = unsafe { &mut *kept.cast_mut_ptr::<Kept<S>>() };
    boundary(|| kept.take().into_iter().for_each(S::close));
}

/// Exports a [`SetReturning`] as the SQL-callable symbol `$name`.
macro_rules! export_set {
    ($name:literal, $set:ty) => {
        const _: () = {
            fn next(call: $crate::pg::Arguments) -> $crate::pg::Value {
                // SAFETY: this is all that the symbol does.
                unsafe { call.next_of_set::<$set>() }
            }
            $crate::pg::export!($name, next);
        };
    };
}
pub(crate) use export_set;

impl<'a> Arena<'a> {
    /// A `json` that is already printed.
    pub fn json_text(self, text: &str) -> Value<'a> {
        // SAFETY: `json` is stored as text is, and is parsed whenever it is used.
        unsafe { Value::new(self, pg_sys::JSONOID, self.value(text).datum()) }
    }
}

/// Texts in the order of their arrival. They spill to a file.
pub struct TextQueue<'a> {
    store: *mut Tuplestorestate,
    slot: *mut TupleTableSlot,
    life: PhantomData<Arena<'a>>,
}

impl<'a> TextQueue<'a> {
    pub fn new(arena: Arena<'a>, kilobytes: i32) -> Self {
        // SAFETY: the descriptor has its one column set before the slot is made.
        arena.run(|| unsafe {
            let row_type = pg_sys::CreateTemplateTupleDesc(1);
            pg_sys::TupleDescInitEntry(row_type, 1, std::ptr::null(), pg_sys::TEXTOID, -1, 0);
            let kind = &raw const pg_sys::TTSOpsMinimalTuple;
            Self {
                slot: pg_sys::MakeSingleTupleTableSlot(row_type, kind),
                store: pg_sys::tuplestore_begin_heap(false, false, kilobytes),
                life: PhantomData,
            }
        })
    }

    pub fn push(&mut self, text: &str) {
        super::with_scratch(|scratch| {
            let mut text = scratch.value(text).datum().expect("a string is not NULL");
            // SAFETY: the value has the column's type, and is copied to the store's own memory.
            unsafe {
                let (row_type, mut is_null) = ((*self.slot).tts_tupleDescriptor, false);
                pg_sys::tuplestore_putvalues(self.store, row_type, &raw mut text, &raw mut is_null);
            }
        });
    }

    /// After the last text, the queue gives up its space and can be filled again.
    pub fn pop(&mut self) -> Option<String> {
        // SAFETY: the slot is of the store's kind, and its value is copied before it is cleared.
        unsafe {
            if !pg_sys::tuplestore_gettupleslot(self.store, true, false, self.slot) {
                pg_sys::tuplestore_clear(self.store);
                return None;
            }
            let text = super::decode_text(pg_sys::slot_getattr(self.slot, 1, &mut false));
            pg_sys::ExecClearTuple(self.slot);
            Some(text)
        }
    }

    /// After an error, the resource owner closes the file instead.
    pub fn close(self) {
        // SAFETY: the store is live, and cannot be used again.
        unsafe { pg_sys::tuplestore_end(self.store) }
    }
}

/// Relations that stay open, so that their own transaction cannot alter them.
pub struct HeldRelations<'a>(Vec<pg_sys::Relation>, PhantomData<Arena<'a>>);

impl<'a> HeldRelations<'a> {
    /// The arena is the statement's.
    pub fn open(_: Arena<'a>, relations: impl IntoIterator<Item = Oid>) -> Self {
        // SAFETY: it takes the lock, and raises an error for an unknown relation.
        let open = |oid| unsafe { pg_sys::relation_open(oid, pg_sys::AccessShareLock as i32) };
        Self(relations.into_iter().map(open).collect(), PhantomData)
    }

    /// The locks stay until the transaction ends. After an error, the resource owner does this.
    pub fn close(self) {
        for relation in self.0 {
            // SAFETY: each was opened once, and cannot be used again.
            unsafe { pg_sys::relation_close(relation, pg_sys::NoLock as i32) }
        }
    }
}
