//! The models that a node calls, and where the results of single calls are remembered.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;

use approx_answers::Memory;
use approx_answers::reuse::Function;
use approx_answers::session;
use approx_model::{DEFAULT_CONCURRENCY, Task};
use pgrx::PgLogLevel;
use pgrx::pg_sys::{self, Oid};
use serde::{Deserialize, Serialize};

use super::results::Results;
use super::{inputs, keys};
use crate::catalog::{self, Definition};
use crate::model::{self, Model};
use crate::pg::{self, BaseType, Invocation, Node, Planner, Ref, ScanNode, Slot, Value};
use crate::rows::features::Source;

/// PostgreSQL's own guess at the bytes of a text.
const DEFAULT_WIDTH: f64 = 32.0;

/// What the planner knows of the values in a node's paid expressions.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Operands {
    columns: Vec<Source>,
    /// One is a subquery's column, of which it is not known who may read it.
    has_unnamed_column: bool,
    /// The mean bytes of the input of each call of a model, in order.
    widths: Vec<f64>,
}

impl Operands {
    pub fn of<'a>(root: Planner<'a>, expressions: &[Node<'a>]) -> Self {
        let source = |column| Source::of(root.parse(), column);
        let sources = Vec::from_iter(
            expressions.iter().flat_map(|own| own.find::<pg_sys::Var>()).map(source),
        );
        let width = |node: Node<'a>| match node.cast::<pg_sys::Const>() {
            Some(text) if text.consttype == pg_sys::TEXTOID => {
                text.value().get::<&[u8]>().map_or(0.0, |own| own.len() as f64)
            }
            _ => node.cast().map_or(0.0, |column| {
                source(column).and_then(Source::width).unwrap_or(DEFAULT_WIDTH)
            }),
        };
        let calls = expressions.iter().flat_map(|&own| calls_in(own));
        Self {
            has_unnamed_column: sources.iter().any(Option::is_none),
            columns: sources.into_iter().flatten().collect(),
            widths: calls
                .map(|(function, call)| call.args()[function.input_place()].walk().map(width).sum())
                .collect(),
        }
    }
}

fn calls_in(
    expression: Node<'_>,
) -> impl Iterator<Item = (model::Function, Ref<'_, pg_sys::FuncExpr>)> {
    expression
        .find::<pg_sys::FuncExpr>()
        .filter_map(|call| Some((model::Function::of(call.funcid)?, call)))
}

/// A model as one node uses it.
pub struct InUse {
    pub model: Rc<Model>,
    /// None if its answers are not remembered.
    pub memory: Option<Memory>,
    /// The inputs that it gave no answer for, and that have not been warned of.
    pub unanswered: Cell<u64>,
    /// A remembered answer was found, so the endpoint takes requests with the server's options.
    pub has_answered: Cell<bool>,
}

/// A call of a model, as far as it is known before any row is read.
pub struct ModelCall {
    function: model::Function,
    /// None if the rows name it.
    pub model: Option<Rc<InUse>>,
    /// The tokens that one call is expected to take in and give out.
    pub tokens: (f64, f64),
}

impl ModelCall {
    /// All that its answer depends on beside its arguments, as far as that is known.
    pub fn identity(&self) -> Vec<u8> {
        let model = self.model.as_ref().map(|own| own.model.identity());
        [self.function.symbol().as_bytes(), &model.unwrap_or_default()].concat()
    }

    /// The calls that take no longer together than one does alone.
    pub fn concurrency(&self) -> usize {
        self.model
            .as_ref()
            .map_or(DEFAULT_CONCURRENCY, |own| own.model.options.endpoint.concurrency)
    }
}

/// By the function, and by the model if it calls one.
type Named = (Oid, String);

pub struct Models {
    operands: Operands,
    /// The node reads tables with rights that the caller lacks.
    pub borrows_rights: bool,
    is_explain_only: bool,
    used: RefCell<Vec<Rc<InUse>>>,
    results: RefCell<Vec<(Named, Option<Rc<Results>>)>>,
    hidden_columns: OnceCell<String>,
}

impl Models {
    pub fn new(node: ScanNode, operands: Operands, borrows_rights: bool) -> Self {
        let (used, results, hidden_columns) = Default::default();
        Self {
            operands,
            borrows_rights,
            is_explain_only: node.is_explain_only(),
            used,
            results,
            hidden_columns,
        }
    }

    /// The calls in each of the expressions that the operands are of. A model that the caller may not
    /// use, or a bad question, is an error here, before any other call is paid for.
    pub fn survey<'q>(
        &self,
        node: ScanNode<'q>,
        slot: &Slot,
        expressions: &[Node<'q>],
    ) -> Vec<Vec<ModelCall>> {
        let (compile, mut widths) = (node.compiler(), self.operands.widths.iter().copied());
        let is_known = |own: Node| inputs::is_built_in(own) && !own.walk().any(inputs::is_input);
        let mut survey = |(function, call): (model::Function, Ref<'q, pg_sys::FuncExpr>)| {
            let place = function.input_place();
            let arguments = call.args().into_iter().enumerate();
            let compiled = Vec::from_iter(
                arguments.map(|(at, own)| (at != place && is_known(own)).then(|| compile(own))),
            );
            let null = slot.arena().null(pg_sys::TEXTOID);
            let values = Vec::from_iter(
                compiled.iter().map(|own| own.as_ref().map_or(null, |own| own.value(slot))),
            );
            let task =
                match values.iter().enumerate().all(|(at, own)| at == place || !own.is_null()) {
                    true => function.task(&values).unwrap_or_else(|problem| problem.raise()),
                    false if function == model::Function::Embed => Task::Embed,
                    false => Task::Ask { question: String::new() },
                };
            let tokens = task.expected_tokens(widths.next().unwrap_or(DEFAULT_WIDTH));
            ModelCall {
                function,
                model: (!values[0].is_null()).then(|| self.named(values[0])),
                tokens,
            }
        };
        expressions.iter().map(|&own| calls_in(own).map(&mut survey).collect()).collect()
    }

    pub(super) fn named(&self, name: Value) -> Rc<InUse> {
        let name: String = name.get().unwrap_or_default();
        let known = self.used.borrow().iter().find(|own| own.model.name == name).cloned();
        known.unwrap_or_else(|| {
            let model = Rc::new(Model::find(&name).unwrap_or_else(|problem| problem.raise()));
            let memory = model
                .oldest_answer()
                .map(|oldest| catalog::models::memory(&name, oldest, !self.is_explain_only));
            let (unanswered, has_answered) = Default::default();
            let own = Rc::new(InUse { model, memory, unanswered, has_answered });
            self.used.borrow_mut().push(Rc::clone(&own));
            own
        })
    }

    /// Where a model's answers are, if they are remembered.
    pub(super) fn results_of_model(
        &self,
        oid: Oid,
        function: model::Function,
        own: &InUse,
    ) -> Option<Rc<Results>> {
        self.results((oid, own.model.name.clone()), |hidden| {
            let context = [function.symbol().as_bytes(), &own.model.identity(), hidden];
            Some(Results::new(
                Function { oid: oid.to_u32(), ..Function::default() },
                own.memory?,
                &context,
            ))
        })
    }

    /// The same for a user's function, unless its result could depend on a setting, or its types change.
    pub(super) fn results_of_function(
        &self,
        oid: Oid,
        collation: Oid,
        memory: Memory,
        call: Invocation,
    ) -> Option<Rc<Results>> {
        let collation = pg::collation_name(collation).unwrap_or_default();
        self.results((oid, collation.clone()), |hidden| {
            let reads_nothing = |body: String| {
                session::settings_read_by(&body).is_some_and(|names| names.is_empty())
            };
            let (kind, definition) = (call.result().kind(), Definition::of(oid).current);
            let is_plain = Definition::sql_body(oid).is_none_or(reads_nothing)
                && !call.arguments().any(|own| keys::is_portable_as_text(own.1))
                && !pg::function_types(oid).0.into_iter().chain([kind]).any(pg::is_pseudo_type)
                && BaseType::of(kind).row_type().is_none();
            let function = Function { oid: oid.to_u32(), definition, ..Function::default() };
            is_plain.then(|| Results::new(function, memory, &[collation.as_bytes(), hidden]))
        })
    }

    /// Whether a result is free must not tell the caller a value that it cannot read. So `open` is given
    /// the names of such columns, and their results are kept apart.
    fn results(
        &self,
        name: Named,
        open: impl FnOnce(&[u8]) -> Option<Results>,
    ) -> Option<Rc<Results>> {
        if let Some(known) = self.results.borrow().iter().find(|own| own.0 == name) {
            return known.1.clone();
        }
        let hidden = self.hidden_columns.get_or_init(|| {
            let hidden = self.operands.columns.iter().filter(|own| !own.is_readable());
            let names = std::collections::BTreeSet::from_iter(hidden.map(|own| own.name()));
            Vec::from_iter(names).join("\0")
        });
        let can_tell = !(self.borrows_rights && self.operands.has_unnamed_column);
        let results = can_tell.then(|| open(hidden.as_bytes())).flatten().map(Rc::new);
        self.results.borrow_mut().push((name, results.clone()));
        results
    }

    /// After a run.
    pub fn tidy(&self) {
        let all = Vec::from_iter(self.results.borrow().iter().filter_map(|own| own.1.clone()));
        all.iter().for_each(|results| results.tidy());
    }

    /// When the node ends.
    pub fn warn_of_unanswered(&self) {
        for own in self.used.borrow().iter().filter(|own| own.unanswered.get() > 0) {
            model::unanswered(&own.model.name, own.unanswered.take()).emit(PgLogLevel::WARNING);
        }
    }
}
