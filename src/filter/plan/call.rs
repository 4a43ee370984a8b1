//! A call of `approx.filter` in an expression tree, and the request that its arguments make.

use std::cell::Cell;

use approx_select::{Arguments, Request};
use pgrx::pg_sys::{self, FuncExpr, Oid};

use super::messages;
use crate::filter::prefilters::Prefilters;
use crate::pg::{Node, Planner, Ref, Relids, Value};

const PREDICATE: usize = 0;
const PROXY: usize = 5;
const FEATURES: usize = 6;
/// The arguments that make the request, by position and name.
const OPTIONS: [(usize, &str); 5] =
    [(1, "min_precision"), (2, "min_recall"), (3, "confidence"), (4, "budget"), (7, "method")];
/// As many as the function is declared with. A hoisted call has more.
const ARGUMENTS: usize = 8;
const LEVEL: usize = ARGUMENTS;
const PREFILTERS: usize = ARGUMENTS + 1;

thread_local! {
    /// The function's OID. The planner tells its support function before any hook needs it.
    pub static FUNCTION: Cell<Oid> = const { Cell::new(pg_sys::InvalidOid) };
}

/// A call whose arguments the planner has put in order and filled with defaults.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub node: Ref<'a, FuncExpr>,
    pub predicate: Node<'a>,
    pub proxy: Node<'a>,
    pub features: Node<'a>,
    pub options: [Node<'a>; 5],
}

/// What `hoist` found out for a call.
pub struct Extras<'a> {
    pub prefilters: Prefilters,
    /// One for each prefilter. It is NULL if the node has no use for it.
    pub tests: Vec<Node<'a>>,
    /// The columns to learn from by default.
    pub columns: Vec<Node<'a>>,
}

/// The node, if it calls the function, even with its arguments still as they were written.
pub fn as_written(node: Node<'_>) -> Option<Ref<'_, FuncExpr>> {
    node.cast::<FuncExpr>().filter(|function| function.funcid == FUNCTION.get())
}

impl<'a> Call<'a> {
    pub fn of(node: Node<'a>) -> Option<Self> {
        let node = as_written(node)?;
        let arguments = Some(node.args()).filter(|all| all.len() >= ARGUMENTS)?;
        Some(Self {
            node,
            predicate: arguments[PREDICATE],
            proxy: arguments[PROXY],
            features: arguments[FEATURES],
            options: OPTIONS.map(|option| arguments[option.0]),
        })
    }

    pub fn budget(self) -> Node<'a> {
        let [.., budget, _method] = self.options;
        budget
    }

    fn edited(self, edit: impl FnOnce(&mut Vec<Node<'a>>)) -> Self {
        let mut arguments = self.node.args();
        edit(&mut arguments);
        // SAFETY: the function reads none of its arguments. If it runs, it only raises an error.
        let node = unsafe { self.node.with_arguments(arguments) };
        Self::of(node.node()).expect("no argument is taken away")
    }

    pub fn with_predicate(self, predicate: Node<'a>) -> Self {
        assert!(predicate.kind() == pg_sys::BOOLOID, "a predicate is not a boolean");
        self.edited(|arguments| arguments[PREDICATE] = predicate)
    }

    /// With no argument but `features`, whose type is one that SQL cannot write.
    fn marked(self, mark: Node<'a>) -> Self {
        self.edited(|arguments| {
            arguments.fill(self.node.arena().null(pg_sys::BOOLOID).constant());
            arguments[FEATURES] = mark;
        })
    }

    /// A call that is left in the plan, so that it raises the error of a misplaced one if it runs.
    pub fn as_refusal(self) -> Self {
        self.marked(self.node.arena().null(pg_sys::INTERNALOID).constant())
    }

    pub fn is_refusal(self) -> bool {
        self.features.is_null_constant() && self.features.kind() == pg_sys::INTERNALOID
    }

    /// A call that only has the planner ask about it, and carries some nodes until then.
    pub fn as_trigger(self, load: Vec<Node<'a>>) -> Self {
        self.marked(self.node.arena().hide(load))
    }

    /// What the call carries, if it is a trigger.
    pub fn trigger_load(self) -> Option<Vec<Node<'a>>> {
        self.features.hidden()
    }

    /// With a place for its level, and with the extras, as further arguments.
    pub fn with_extras(self, extras: Extras<'a>) -> Self {
        let arena = self.node.arena();
        let notes = [arena.stored(&()), arena.stored(&extras.prefilters)].into_iter();
        self.edited(|arguments| arguments.extend(notes.chain(extras.tests).chain(extras.columns)))
    }

    pub fn extras(self) -> Extras<'a> {
        let prefilters: Prefilters = self.node.args()[PREFILTERS].restored();
        let mut tests = self.node.args().split_off(PREFILTERS + 1);
        Extras { columns: tests.split_off(prefilters.len()), prefilters, tests }
    }

    pub fn with_level(self, level: &Relids, is_optional: bool) -> Self {
        let note = self.node.arena().stored(&(level, is_optional));
        self.edited(|arguments| arguments[LEVEL] = note)
    }

    /// The relations of the call's query level.
    pub fn level(self) -> Relids {
        self.node.args()[LEVEL].restored::<(_, bool)>().0
    }

    /// Whether a parameter may turn the filter off.
    pub fn is_optional(self) -> bool {
        self.node.args()[LEVEL].restored::<(Relids, _)>().1
    }

    /// The request, if the plan will serve no other.
    pub fn fixed_request(self, root: Planner<'a>) -> Option<Request> {
        let is_fixed = self.options.iter().all(|option| option.cast::<pg_sys::Const>().is_some());
        is_fixed.then(|| self.likely_request(root))
    }

    /// Validates the options that are known now. Typical values stand in for the rest.
    pub fn likely_request(self, root: Planner<'a>) -> Request {
        let arena = root.arena();
        let [target, confidence] = [0.9_f64, 0.95].map(|share| arena.value(share));
        let typical = [target, target, confidence, arena.value(None::<i64>), arena.value("auto")];
        request(std::array::from_fn(|at| {
            root.likely_value(self.options[at]).unwrap_or(typical[at])
        }))
    }

    /// Refuses an option that reads a column.
    pub fn check_options(self) {
        for (option, (_, name)) in self.options.into_iter().zip(OPTIONS) {
            if option.walk().any(Node::is_column) {
                messages::varies_by_row(name).raise();
            }
        }
    }
}

/// Validates the options' values.
pub fn request([precision, recall, confidence, budget, method]: [Value; 5]) -> Request {
    let arguments = Arguments {
        min_precision: precision.get(),
        min_recall: recall.get(),
        confidence: confidence.get(),
        budget: budget.get(),
        method: method.get(),
    };
    Request::new(&arguments).unwrap_or_else(|problem| {
        crate::filter::messages::invalid(&problem, &arguments.method.unwrap_or_default()).raise()
    })
}
