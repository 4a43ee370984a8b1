//! Describes an expression with its values taken out, by which a later statement recognises it.

use approx_answers::reuse::{Description, Function};
use approx_answers::session;
use pgrx::pg_sys::{self, NodeTag, Oid, PlannerInfo};
use serde::{Deserialize, Serialize};

use super::inputs::{self, Inputs};
use crate::catalog::Definition;
use crate::pg::{self, Node, Ref, Volatility};
use crate::rows::features::Source;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Template {
    pub(super) description: Description,
    /// The columns of tables that it reads.
    pub(super) sources: Vec<Source>,
}

impl Template {
    /// For a preprocessed expression, with the inputs that its answers are found by.
    pub fn of<'a>(root: Ref<'a, PlannerInfo>, expression: Node<'a>) -> (Self, Inputs<'a>) {
        let mut template = Self::default();
        let Some(mut inputs) = inputs::find(expression) else {
            template.description.draws_values = true;
            return (template, Inputs::default());
        };
        let (own, values) =
            (&mut template.description, [&inputs.varying[..], &inputs.fixed].concat());
        own.has_subquery = expression.has_subquery();
        let mut pending = Vec::from_iter((!own.has_subquery).then_some(expression));
        while let Some(node) = pending.pop() {
            if !values.contains(&node) {
                note_functions(own, node, &inputs);
                pending.extend(node.children());
            }
        }
        if own.has_subquery || own.reads_session {
            inputs.fixed.clear();
            return (template, inputs);
        }
        for column in expression.find::<pg_sys::Var>() {
            let source = Source::of(root.parse(), column);
            own.reads_unnamed_column |= source.is_none();
            template.sources.extend(source);
        }
        let mut types = format!("{} vary:", inputs.varying.len());
        for &value in &values {
            types += &format!(" {}", type_of(value));
        }
        [own.shape, own.early_shape] = [false, true].map(|is_early| {
            Shape { functions: &own.functions, values: &values, is_early }.of(expression) + &types
        });
        (template, inputs)
    }

    /// Whether rows with equal inputs may share an evaluation.
    pub fn shares_answers(&self) -> bool {
        !self.description.draws_values
    }
}

fn note_functions(own: &mut Description, node: Node, inputs: &Inputs) {
    own.reads_settings |= node.tag() == NodeTag::T_CoerceViaIO;
    for function in node.functions() {
        let volatility = pg::volatility(function);
        if pg::is_defined_by_user(function) {
            // The functions that call a model share its memory, where another digest would be a replacement.
            let is_model = crate::model::Function::of(function).is_some();
            let Definition { current: definition, legacy: legacy_definition } =
                if is_model { Definition::default() } else { Definition::of(function) };
            let (oid, is_immutable) = (function.to_u32(), volatility == Volatility::Immutable);
            own.functions.push(Function { oid, definition, legacy_definition, is_immutable });
            // Unless it were registered, the planner could put such a body in the call's place.
            match Definition::sql_body(function).map(|body| session::settings_read_by(&body)) {
                Some(Some(names)) => own.named_settings.extend(names),
                Some(None) => own.reads_session = true,
                None => (),
            }
        } else if volatility == Volatility::Stable {
            let converts =
                inputs::calls_out(node) || node.walk().any(|node| inputs.varying.contains(&node));
            let name = pg::function_name(function).unwrap_or_default();
            own.reads_session |= session::reads_session(&name) || !converts;
            own.reads_settings = true;
        } else {
            own.calls_volatile |= volatility == Volatility::Volatile;
        }
    }
}

/// Writes an expression as text that is a stored format: the keys of stored answers depend on it.
struct Shape<'s, 'a> {
    functions: &'s [Function],
    values: &'s [Node<'a>],
    /// In the form of before version 0.1.0.
    is_early: bool,
}

impl<'a> Shape<'_, 'a> {
    fn of(&self, node: Node<'a>) -> String {
        let place = |node| self.values.iter().position(|&value| value == node);
        pg::check_stack_depth();
        if let Some(place) = place(node) {
            return format!("${place}()");
        }
        let Some(head) =
            self.call(node).or_else(|| self.construct(node).filter(|_| !self.is_early))
        else {
            return node.printed_with_holes(|node| Some(place(node)? as i32)) + "()";
        };
        let arguments =
            node.children().into_iter().flat_map(|own| own.members().unwrap_or(vec![own]));
        format!("{head}({})", String::from_iter(arguments.map(|argument| self.of(argument))))
    }

    fn call(&self, node: Node) -> Option<String> {
        if let Some(call) = node.cast::<pg_sys::FuncExpr>() {
            Some(self.function_name(call.funcid, call.inputcollid))
        } else if let Some(call) = node.cast::<pg_sys::OpExpr>() {
            Some(self.function_name(call.opfuncid, call.inputcollid))
        } else {
            Some(["and", "or", "not"][node.cast::<pg_sys::BoolExpr>()?.boolop as usize].to_owned())
        }
    }

    /// All that a node means apart from its children, for the other common kinds.
    fn construct(&self, node: Node) -> Option<String> {
        use NodeTag::*;
        let operator = |name: &str| {
            let own = node.as_operator()?;
            Some(format!("{name} {}", self.function_name(own.opfuncid, own.inputcollid)))
        };
        let head = match node.tag() {
            T_CaseExpr => format!("case {}", node.cast::<pg_sys::CaseExpr>()?.arg().is_none()),
            T_CaseTestExpr => "tested".to_owned(),
            T_CoalesceExpr => "coalesce".to_owned(),
            T_ArrayExpr => "array".to_owned(),
            T_RelabelType => "relabel".to_owned(),
            T_CoerceViaIO => "convert".to_owned(),
            T_DistinctExpr => operator("distinct")?,
            T_NullIfExpr => operator("nullif")?,
            T_BooleanTest => format!("is {}", node.cast::<pg_sys::BooleanTest>()?.booltesttype),
            T_NullTest => {
                let own = node.cast::<pg_sys::NullTest>()?;
                format!("null {} {}", own.nulltesttype, own.argisrow)
            }
            T_MinMaxExpr => {
                let own = node.cast::<pg_sys::MinMaxExpr>()?;
                format!("extreme {} {}", own.op, collation_name(own.inputcollid))
            }
            T_ScalarArrayOpExpr => {
                let own = node.cast::<pg_sys::ScalarArrayOpExpr>()?;
                format!("any {} {}", own.useOr, self.function_name(own.opfuncid, own.inputcollid))
            }
            T_FieldSelect => {
                format!("field {:?}", node.cast::<pg_sys::FieldSelect>()?.field_name()?)
            }
            T_SubscriptingRef => {
                let own = node.cast::<pg_sys::SubscriptingRef>()?;
                let given =
                    |bounds: Vec<Option<Node>>| Vec::from_iter(bounds.iter().map(Option::is_some));
                format!(
                    "subscript {:?} {:?}",
                    given(own.refupperindexpr()),
                    given(own.reflowerindexpr())
                )
            }
            _ => return None,
        };
        Some(format!("{head} {}", type_of(node)))
    }

    fn function_name(&self, function: Oid, collation: Oid) -> String {
        match self.functions.iter().position(|own| own.oid == function.to_u32()) {
            Some(place) => format!("#{place} {}", collation_name(collation)),
            None => format!("{} {}", function.to_u32(), collation_name(collation)),
        }
    }
}

fn type_of(value: Node) -> String {
    format!("{} {}", pg::qualified_type_name(value.kind()), collation_name(value.collation()))
}

fn collation_name(collation: Oid) -> String {
    pg::collation_name(collation).unwrap_or_default()
}
