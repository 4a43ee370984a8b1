//! A call of `approx.filter` in an expression tree, and the request that its arguments make.

use std::cell::Cell;

use approx_select::{Arguments, Request};
use pgrx::pg_sys::{self, Datum, FuncExpr, Node, Oid};
use pgrx::{FromDatum, IntoDatum};

use super::messages;
use crate::filter::prefilters::Prefilters;
use crate::pg;

pub const ARGUMENTS: usize = 8;
pub const FEATURES: usize = 6;
/// The arguments that make the request, by position and name.
const OPTIONS: [(usize, &str); 5] =
    [(1, "min_precision"), (2, "min_recall"), (3, "confidence"), (4, "budget"), (7, "method")];

thread_local! {
    /// The function's OID. The planner tells its support function before any hook needs it.
    pub static FUNCTION: Cell<Oid> = const { Cell::new(pg_sys::InvalidOid) };
}

/// A call whose arguments the planner has put in order and filled with defaults.
#[derive(Clone, Copy)]
pub struct Call {
    pub node: *mut FuncExpr,
    pub predicate: *mut Node,
    pub proxy: *mut Node,
    pub features: *mut Node,
    pub options: [*mut Node; 5],
}

impl Call {
    /// # Safety
    ///
    /// `node` is valid.
    pub unsafe fn from_node(node: *mut Node) -> Option<Self> {
        // SAFETY: a function's arguments are a list of expressions.
        unsafe {
            let function =
                pg::cast::<FuncExpr>(node).filter(|function| function.funcid == FUNCTION.get())?;
            let arguments = pg::items::<Node>(function.args);
            (arguments.len() >= ARGUMENTS).then(|| Self {
                node: function,
                predicate: arguments[0],
                proxy: arguments[5],
                features: arguments[FEATURES],
                options: OPTIONS.map(|option| arguments[option.0]),
            })
        }
    }

    pub fn set_predicate(&mut self, predicate: *mut Node) {
        self.predicate = predicate;
        // SAFETY: the node is valid, and its list of arguments is not empty.
        unsafe { (*(*(*self.node).args).elements).ptr_value = predicate.cast() }
    }

    /// Adds what `hoist` found as extra arguments: a place for the call's query level, its
    /// prefilters and their tests, and the columns to learn from by default.
    pub fn extend(&self, prefilters: &Prefilters, tests: Vec<*mut Node>, columns: Vec<*mut Node>) {
        let notes = [Datum::null(), pg::stored(prefilters).into()].map(internal);
        let extras = pg::list(notes.into_iter().chain(tests).chain(columns));
        // SAFETY: the node is valid, and `internal` is passed by value, so copies keep the pointer.
        unsafe { (*self.node).args = pg_sys::list_concat((*self.node).args, extras) }
    }

    fn note(&self, place: usize) -> *mut Datum {
        // SAFETY: `extend` put a constant there.
        unsafe {
            &raw mut (*pg::items::<pg_sys::Const>((*self.node).args)[ARGUMENTS + place]).constvalue
        }
    }

    pub fn set_level(&self, level: pg_sys::Relids) {
        // SAFETY: the constant is this call's own.
        unsafe { *self.note(0) = level.into() }
    }

    /// The relations of the call's query level.
    pub fn level(&self) -> pg_sys::Relids {
        // SAFETY: the constant points to a set in the planner's memory.
        unsafe { (*self.note(0)).cast_mut_ptr() }
    }

    /// The prefilters, their tests and the default features.
    pub fn extras(&self) -> (Prefilters, Vec<*mut Node>, Vec<*mut Node>) {
        // SAFETY: `extend` stored the prefilters in the planner's memory.
        let (prefilters, mut tests): (Prefilters, _) = unsafe {
            (
                pg::restored((*self.note(1)).cast_mut_ptr()),
                pg::items((*self.node).args).split_off(ARGUMENTS + 2),
            )
        };
        let columns = tests.split_off(prefilters.len());
        (prefilters, tests, columns)
    }

    /// The request, if the plan will serve no other.
    ///
    /// # Safety
    ///
    /// `root` is planning the call.
    pub unsafe fn fixed_request(&self, root: *mut pg_sys::PlannerInfo) -> Option<Request> {
        // SAFETY: as the caller promises.
        unsafe {
            let is_fixed =
                self.options.iter().all(|&option| pg::cast::<pg_sys::Const>(option).is_some());
            is_fixed.then(|| self.likely_request(root))
        }
    }

    /// Validates the options that are known now. Typical values stand in for the rest.
    ///
    /// # Safety
    ///
    /// `root` is planning the call.
    pub unsafe fn likely_request(&self, root: *mut pg_sys::PlannerInfo) -> Request {
        let typical = [
            0.9_f64.into_datum(),
            0.9_f64.into_datum(),
            0.95_f64.into_datum(),
            None,
            "auto".into_datum(),
        ];
        // SAFETY: an estimate has its argument's type, and so has each typical value.
        unsafe {
            request(std::array::from_fn(|i| {
                let estimate = pg::cast::<pg_sys::Const>(pg_sys::estimate_expression_value(
                    root,
                    self.options[i],
                ));
                estimate.map_or(typical[i], |constant| {
                    (!constant.constisnull).then_some(constant.constvalue)
                })
            }))
        }
    }

    /// Refuses an option that reads a column.
    pub fn check_options(&self) {
        for (&option, (_, name)) in self.options.iter().zip(OPTIONS) {
            // SAFETY: the arguments of a valid call are valid.
            if unsafe { pg::contains(option, |node| pg::is_column(node)) } {
                messages::varies_by_row(name).raise();
            }
        }
    }
}

/// A constant of a type that no SQL text can produce.
pub fn internal(value: Datum) -> *mut Node {
    // SAFETY: `internal` is a pointer-sized type that is passed by value.
    unsafe {
        pg_sys::makeConst(
            pg_sys::INTERNALOID,
            -1,
            pg_sys::InvalidOid,
            size_of::<Datum>() as i32,
            value,
            false,
            true,
        )
        .cast()
    }
}

/// Whether an argument was left out.
///
/// # Safety
///
/// `argument` is valid.
pub unsafe fn is_omitted(argument: *mut Node) -> bool {
    // SAFETY: as the caller promises.
    unsafe { pg::cast::<pg_sys::Const>(argument).is_some_and(|constant| constant.constisnull) }
}

/// Validates the options' values, where `None` is NULL.
///
/// # Safety
///
/// Each datum has the type of its argument.
pub unsafe fn request(
    [precision, recall, confidence, budget, method]: [Option<Datum>; 5],
) -> Request {
    // SAFETY: the types are those of the SQL declaration.
    let arguments = unsafe {
        let float = |value: Option<Datum>| f64::from_datum(value?, false);
        Arguments {
            min_precision: float(precision),
            min_recall: float(recall),
            confidence: float(confidence),
            budget: budget.and_then(|calls| i64::from_datum(calls, false)),
            method: method.map(|text| pg::decode_text(text)),
        }
    };
    Request::new(&arguments).unwrap_or_else(|problem| {
        crate::filter::messages::invalid(&problem, &arguments.method.unwrap_or_default()).raise()
    })
}
