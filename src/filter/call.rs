//! A call of `approx.filter` in an expression tree, and the request that its arguments make.

use std::cell::Cell;

use approx_select::{Arguments, Request};
use pgrx::pg_sys::{self, Datum, Node, Oid};
use pgrx::{FromDatum, pg_sys::FuncExpr};

use super::messages;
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

    /// The relations of the call's query level, which travel as a last, extra argument.
    pub fn level(&self) -> pg_sys::Relids {
        // SAFETY: `set_level` put a constant there that points to a set in the planner's memory.
        unsafe {
            let extra = pg::items::<pg_sys::Const>((*self.node).args)[ARGUMENTS];
            (*extra).constvalue.cast_mut_ptr()
        }
    }

    pub fn set_level(&self, level: pg_sys::Relids) {
        // SAFETY: the node is valid, and `internal` is passed by value, so copies keep the pointer.
        unsafe {
            (*self.node).args = pg_sys::lappend((*self.node).args, internal(level.into()).cast())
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
    // SAFETY: the types are those of the SQL declaration, and text is read as bytes, like bytea.
    let (arguments, method) = unsafe {
        let float = |value: Option<Datum>| f64::from_datum(value?, false);
        let method = method.and_then(|text| Vec::<u8>::from_datum(text, false));
        let arguments = Arguments {
            min_precision: float(precision),
            min_recall: float(recall),
            confidence: float(confidence),
            budget: budget.and_then(|calls| i64::from_datum(calls, false)),
            method: method.as_ref().map(|name| String::from_utf8_lossy(name).into_owned()),
        };
        (arguments, method)
    };
    Request::new(&arguments)
        .unwrap_or_else(|problem| messages::invalid(&problem, &method.unwrap_or_default()).raise())
}
