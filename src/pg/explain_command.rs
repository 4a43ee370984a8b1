//! An EXPLAIN that is about to run. PostgreSQL 15 has no options for extensions, so they are taken
//! out, the plan is caught as EXPLAIN starts it, and the text is held back for a change.

use std::cell::{Cell, RefCell};
use std::ffi::{CStr, c_int};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use pgrx::pg_sys::{
    self, Datum, DefElem, DestReceiver, ExplainStmt, PlannedStmt, QueryDesc, TupleTableSlot,
};

use super::{Arena, BoundPlan, Ref, raw};
use crate::error::boundary;

/// Processes a utility statement into a receiver.
type Process<'a> = &'a dyn Fn(*mut PlannedStmt, *mut DestReceiver);

pub struct ExplainCommand<'a> {
    /// A copy, whose options may be changed.
    statement: Ref<'a, PlannedStmt>,
    explain: Ref<'a, ExplainStmt>,
    receiver: *mut DestReceiver,
    process: Process<'a>,
}

/// What was seen of an EXPLAIN.
pub struct Explained<T> {
    /// Its rows: those of the text, or one that is the whole of another format.
    pub lines: Vec<Vec<u8>>,
    /// What was made of its plan, if it had one.
    pub plan: Option<T>,
    /// How long the plan ran, if it did.
    pub elapsed: Option<Duration>,
}

impl Ref<'_, PlannedStmt> {
    pub fn is_explain_with(self, option: &CStr) -> bool {
        // SAFETY: a statement's command is a node or null, and EXPLAIN has a list of options.
        unsafe {
            super::cast::<ExplainStmt>(self.utilityStmt)
                .is_some_and(|explain| super::option(explain.options, option).is_some())
        }
    }
}

impl<'a> ExplainCommand<'a> {
    /// # Safety
    ///
    /// The statement is an EXPLAIN that came with this receiver. `process` is sound for any such
    /// statement and any receiver, and traps its errors.
    pub unsafe fn new(
        statement: Ref<'a, PlannedStmt>,
        receiver: *mut DestReceiver,
        process: Process<'a>,
    ) -> Self {
        let statement = statement.copy();
        // SAFETY: as the caller promises.
        let explain = unsafe { statement.arena().at(statement.utilityStmt.cast()) };
        Self { statement, explain, receiver, process }
    }

    fn option(&self, name: &CStr) -> Option<*mut DefElem> {
        // SAFETY: these are a statement's options.
        unsafe { super::option(self.explain.options, name) }
    }

    pub fn text_option(&self, name: &CStr) -> Option<String> {
        // SAFETY: it gives a C string for any option, or raises an error.
        self.option(name).map(|option| unsafe { super::decode_c(pg_sys::defGetString(option)) })
    }

    /// Takes out a boolean option that PostgreSQL would refuse, and gives whether it is on.
    pub fn take_flag(&mut self, name: &CStr) -> bool {
        // SAFETY: it takes any option, and raises an error for one that is no boolean.
        let is_on =
            self.option(name).is_some_and(|option| unsafe { pg_sys::defGetBoolean(option) });
        while let Some(option) = self.option(name) {
            let explain = self.explain.as_ptr();
            // SAFETY: the statement is this command's own copy, and no field of it is borrowed.
            unsafe {
                (*explain).options = pg_sys::list_delete_ptr((*explain).options, option.cast())
            };
        }
        is_on
    }

    /// Whether rules make of a statement that writes anything but one that has a plan.
    pub fn is_split_by_rules(&self) -> bool {
        // SAFETY: EXPLAIN holds a valid node.
        let query = unsafe { self.explain.arena().at(self.explain.query) }.cast::<pg_sys::Query>();
        query.is_some_and(|query| query.resultRelation > 0 && query.rewritten().is_none())
    }

    /// Runs it for the client.
    pub fn run(self) {
        (self.process)(self.statement.as_ptr(), self.receiver);
    }

    /// Runs it, and sends the client the lines that `finish` gives. `catch` gets a copy of the plan
    /// just before that starts, and whether each row will be timed.
    pub fn run_amended<T>(
        self,
        catch: impl Fn(BoundPlan<'a>, bool) -> T,
        finish: impl FnOnce(Explained<T>) -> Vec<Vec<u8>>,
    ) {
        let (arena, plan) = (self.statement.arena(), Cell::new(None));
        let on_start = |query: Ref<QueryDesc>| {
            let is_timed =
                query.instrument_options as u32 & pg_sys::InstrumentOption::INSTRUMENT_TIMER != 0;
            plan.set(Some(catch(BoundPlan::copy_of(query, arena), is_timed)));
        };
        // SAFETY: only the lifetime changes, and `Watching` takes the watch off before that ends.
        let on_start = unsafe { std::mem::transmute::<OnStart<'_>, OnStart<'static>>(&on_start) };
        WATCHES.with_borrow_mut(|watches| {
            watches.push(Watch { on_start, lines: Vec::new(), running: None, elapsed: None })
        });
        let watching = Watching;
        // SAFETY: that receiver is a constant of the server's.
        let mut collector =
            DestReceiver { receiveSlot: Some(collect), ..unsafe { *pg_sys::None_Receiver } };
        (self.process)(self.statement.as_ptr(), &mut collector);
        let (lines, elapsed) =
            watch(|own| (std::mem::take(&mut own.lines), own.elapsed)).expect("it was pushed");
        drop(watching);
        self.send(&finish(Explained { lines, plan: plan.take(), elapsed }));
    }

    fn send(&self, lines: &[Vec<u8>]) {
        // SAFETY: the receiver expects EXPLAIN's rows, whose one column is stored as text is.
        unsafe {
            let row_type = pg_sys::ExplainResultDesc(self.explain.as_ptr());
            let output =
                pg_sys::begin_tup_output_tupdesc(self.receiver, row_type, &pg_sys::TTSOpsVirtual);
            for line in lines {
                let text = Datum::from(pg_sys::cstring_to_text(super::c_string(line)));
                pg_sys::do_tup_output(output, [text].as_mut_ptr(), [false].as_mut_ptr());
            }
            pg_sys::end_tup_output(output);
        }
    }
}

/// The text of what `print` prints, as it would stand after a query's last property in a format
/// other than text.
pub fn last_properties(
    format: pg_sys::ExplainFormat::Type,
    print: impl FnOnce(super::Explain),
) -> Vec<u8> {
    super::with_scratch(|arena| {
        // SAFETY: the state is new, is made in the arena, and is brought to the inside of a query.
        let output = unsafe {
            let output = pg_sys::NewExplainState();
            (*output).format = format;
            pg_sys::ExplainBeginOutput(output);
            pg_sys::ExplainOpenGroup(c"Query".as_ptr(), std::ptr::null(), true, output);
            arena.at(output)
        };
        // SAFETY: a state has a buffer, whose text ends in a NUL.
        let text = || unsafe { CStr::from_ptr((*output.str_).data) }.to_bytes().to_vec();
        output.boolean("Before", true);
        let start = text().len();
        print(output);
        text().split_off(start)
    })
}

type OnStart<'a> = &'a dyn Fn(Ref<QueryDesc>);

/// What has been seen so far of one EXPLAIN.
struct Watch {
    on_start: OnStart<'static>,
    lines: Vec<Vec<u8>>,
    /// The execution that is under way, and when it began.
    running: Option<(*mut QueryDesc, Instant)>,
    elapsed: Option<Duration>,
}

thread_local! {
    /// A function in an EXPLAIN may run another.
    static WATCHES: RefCell<Vec<Watch>> = const { RefCell::new(Vec::new()) };
}

/// Takes the innermost watch off, also after an error.
struct Watching;

impl Drop for Watching {
    fn drop(&mut self) {
        WATCHES.with_borrow_mut(Vec::pop);
    }
}

fn watch<T>(change: impl FnOnce(&mut Watch) -> T) -> Option<T> {
    WATCHES.with_borrow_mut(|watches| watches.last_mut().map(change))
}

static PREVIOUS: OnceLock<(pg_sys::ExecutorStart_hook_type, pg_sys::ExecutorEnd_hook_type)> =
    OnceLock::new();

/// Installs the hooks by which [`ExplainCommand::run_amended`] sees a plan start and end.
pub fn install_explain_hooks() {
    // SAFETY: a backend has one thread, and the library is never unloaded.
    PREVIOUS.get_or_init(|| unsafe {
        (
            (&raw mut pg_sys::ExecutorStart_hook).replace(Some(start)),
            (&raw mut pg_sys::ExecutorEnd_hook).replace(Some(end)),
        )
    });
}

unsafe extern "C-unwind" fn collect(slot: *mut TupleTableSlot, _: *mut DestReceiver) -> bool {
    boundary(|| {
        // SAFETY: EXPLAIN gives virtual rows of one text.
        let line = unsafe { super::bytes(*(*slot).tts_values) }.to_vec();
        watch(|own| own.lines.push(line));
        true
    })
}

unsafe extern "C-unwind" fn start(query: *mut QueryDesc, flags: c_int) {
    // SAFETY: the executor's argument is valid during this call.
    let given = unsafe { Arena::current().at(query) };
    // Planning may run queries too, but EXPLAIN's own is the last that nothing else contains.
    let is_explained =
        flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as c_int != 0 || given.instrument_options != 0;
    if is_explained
        && let Some(Some(on_start)) = watch(|own| own.running.is_none().then_some(own.on_start))
    {
        boundary(|| on_start(given));
        watch(|own| own.running = Some((query, Instant::now())));
    }
    let next =
        PREVIOUS.get().and_then(|previous| previous.0).unwrap_or(raw::standard_ExecutorStart);
    // SAFETY: the arguments are passed on as they came, and this frame owns nothing that an error would skip.
    unsafe { next(query, flags) }
}

unsafe extern "C-unwind" fn end(query: *mut QueryDesc) {
    // SAFETY: a query that was started has its state until it is ended.
    let has_run = unsafe { (*(*query).estate).es_finished };
    let next = PREVIOUS.get().and_then(|previous| previous.1).unwrap_or(raw::standard_ExecutorEnd);
    // SAFETY: the argument is passed on as it came, and this frame owns nothing that an error would skip.
    unsafe { next(query) };
    watch(|own| {
        if let Some((_, started)) = own.running.take_if(|running| running.0 == query) {
            own.elapsed = has_run.then(|| started.elapsed());
        }
    });
}
