//! SQL that this library wrote, with its values bound.

use pgrx::pg_sys::{self, Datum};

use super::{Arena, Snapshot, ToValue, Value, encode, raw, with_scratch};
use crate::error::trap;

/// A connection to the server's own executor, with memory that lasts as long as it does.
#[derive(Clone, Copy)]
pub struct Spi<'s> {
    arena: Arena<'s>,
    is_latest: bool,
}

impl Spi<'_> {
    /// All memory that `work` takes from PostgreSQL is freed after it.
    pub fn connect<T>(work: impl for<'s> FnOnce(Spi<'s>) -> T) -> T {
        with_scratch(|arena| {
            // SAFETY: it pairs up with the call below. After an error, the abort disconnects.
            unsafe { pg_sys::SPI_connect() };
            let result = work(Spi { arena, is_latest: false });
            // SAFETY: `work` has closed any connection that it opened.
            unsafe { pg_sys::SPI_finish() };
            result
        })
    }
}

impl<'s> Spi<'s> {
    pub fn arena(self) -> Arena<'s> {
        self.arena
    }

    /// The same connection, where each call runs under a new [`Snapshot::Latest`].
    pub fn latest(self) -> Self {
        Self { is_latest: true, ..self }
    }

    /// A parameter.
    pub fn value(self, value: impl ToValue) -> Value<'s> {
        self.arena.value(value)
    }

    /// The first N columns of a query that only reads.
    pub fn read<const N: usize>(self, query: &str, parameters: &[Value]) -> Vec<[Value<'s>; N]> {
        self.execute(query, parameters, true)
    }

    /// Runs commands, each of which sees what was written before it.
    pub fn write(self, commands: &str, parameters: &[Value]) {
        self.execute::<0>(commands, parameters, false);
    }

    fn execute<const N: usize>(
        self,
        text: &str,
        parameters: &[Value],
        is_read_only: bool,
    ) -> Vec<[Value<'s>; N]> {
        let text = self.arena.run(|| encode(text));
        let mut types = Vec::from_iter(parameters.iter().map(|own| own.kind()));
        let mut values =
            Vec::from_iter(parameters.iter().map(|own| own.datum().unwrap_or(Datum::null())));
        let nulls =
            Vec::from_iter(parameters.iter().map(|own| if own.is_null() { b'n' } else { b' ' }));
        let (count, types) = (parameters.len() as i32, types.as_mut_ptr());
        let (values, nulls) = (values.as_mut_ptr(), nulls.as_ptr().cast());
        let finish = |status: i32| {
            assert!(status >= 0, "a query failed with status {status}");
            // SAFETY: the command has just succeeded.
            unsafe { self.take_rows() }
        };
        if !self.is_latest {
            // SAFETY: each value has its type, the arrays have one length, and the closure owns nothing.
            return finish(self.arena.run(|| unsafe {
                trap(|| {
                    raw::SPI_execute_with_args(text, count, types, values, nulls, is_read_only, 0)
                })
            }));
        }
        // The snapshot is taken after the tables' locks, which this may wait for.
        // SAFETY: there are `count` types, and the closure owns nothing.
        let plan = self.arena.run(|| unsafe { trap(|| raw::SPI_prepare(text, count, types)) });
        let rows = Snapshot::Latest.hold(|snapshot| {
            let unchecked = std::ptr::null_mut();
            // SAFETY: the values are those of the plan's parameters, and the closure owns nothing.
            finish(self.arena.run(|| unsafe {
                trap(|| {
                    raw::SPI_execute_snapshot(
                        plan,
                        values,
                        nulls,
                        snapshot,
                        unchecked,
                        is_read_only,
                        true,
                        0,
                    )
                })
            }))
        });
        // SAFETY: nothing refers to the plan any more.
        unsafe { pg_sys::SPI_freeplan(plan) };
        rows
    }

    /// The rows are copied, since the end of a subtransaction or of an inner connection frees them.
    ///
    /// # Safety
    ///
    /// SPI has been asked nothing since a command succeeded.
    unsafe fn take_rows<const N: usize>(self) -> Vec<[Value<'s>; N]> {
        // SAFETY: such a command leaves its rows here, or null. Each column is checked to exist.
        unsafe {
            let table = pg_sys::SPI_tuptable;
            let Some(&pg_sys::SPITupleTable { tupdesc, vals, numvals, .. }) = table.as_ref() else {
                return Vec::new();
            };
            let columns = &super::attributes(tupdesc)[..N];
            let value = |row: usize, at: usize| {
                let mut is_null = false;
                let datum =
                    pg_sys::SPI_getbinval(*vals.add(row), tupdesc, at as i32 + 1, &mut is_null);
                Value::new(self.arena, columns[at].atttypid, (!is_null).then_some(datum))
                    .copy_to(self.arena)
            };
            let row = |row| std::array::from_fn(|at| value(row, at));
            let rows = (0..numvals as usize).map(row).collect();
            pg_sys::SPI_freetuptable(table);
            rows
        }
    }
}

impl Value<'_> {
    /// A copy in other memory, neither compressed nor stored out of line.
    pub fn copy_to<'b>(self, arena: Arena<'b>) -> Value<'b> {
        let (length, by_value) = super::type_layout(self.kind());
        // SAFETY: the datum has that layout, and its copy is made in the arena.
        arena.run(|| unsafe {
            let copy = self.datum().map(|datum| match length {
                -1 => pg_sys::pg_detoast_datum_copy(datum.cast_mut_ptr()).into(),
                _ => trap(|| raw::datumCopy(datum, by_value, length.into())),
            });
            Value::new(arena, self.kind(), copy)
        })
    }
}
