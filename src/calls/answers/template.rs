//! A predicate with its values taken out, by which a later statement recognises it.

use pgrx::pg_sys::{self, Node, NodeTag, Oid};
use serde::{Deserialize, Serialize};

use crate::calls::inputs::{self, Inputs};
use crate::catalog::Registration;
use crate::pg;
use crate::rows::features::Source;

/// Built-in functions that read the clock or the session, though they are given a column.
const READERS: [&str; 4] = ["age", "current_setting", "has_", "pg_"];

#[derive(Clone, Serialize, Deserialize)]
pub struct Template {
    /// Nothing in it changes with a restore or with the server's version, but for rare kinds of expression.
    pub shape: String,
    /// The shape under which a memory from before version 0.1.0 has its answers.
    pub early_shape: String,
    /// The functions that are not built in, each with its definition.
    pub functions: Vec<(u32, i64)>,
    /// Settings such as the time zone can change an answer.
    pub reads_settings: bool,
    /// Where the columns come from. None for a subquery's.
    pub sources: Vec<Option<Source>>,
}

impl Template {
    /// None if an answer depends on more than the inputs, the functions and some settings.
    ///
    /// # Safety
    ///
    /// `root` is planning the predicate, and `inputs` are its own.
    pub unsafe fn of(
        root: *mut pg_sys::PlannerInfo,
        predicate: *mut Node,
        inputs: &Inputs,
    ) -> Option<Self> {
        let values = [&inputs.varying[..], &inputs.fixed].concat();
        let mut template = Self {
            shape: String::new(),
            early_shape: String::new(),
            functions: Vec::new(),
            reads_settings: false,
            sources: Vec::new(),
        };
        // SAFETY: the children of a valid expression are valid.
        unsafe {
            if pg_sys::contain_subplans(predicate) {
                return None;
            }
            let mut pending = vec![predicate];
            while let Some(node) = pending.pop() {
                if !values.contains(&node) {
                    template.note_functions(node, inputs)?;
                    pending.extend(pg::children(node));
                }
            }
            pg::contains(predicate, |node| {
                template
                    .sources
                    .extend(pg::cast::<pg_sys::Var>(node).map(|column| Source::of(root, column)));
                false
            });
            let mut types = format!("{} vary:", inputs.varying.len());
            for &value in &values {
                types += &format!(" {}", type_of(value));
            }
            [template.shape, template.early_shape] = [false, true]
                .map(|is_early| template.describe(predicate, &values, is_early) + &types);
        }
        Some(template)
    }

    unsafe fn note_functions(&mut self, node: *mut Node, inputs: &Inputs) -> Option<()> {
        // SAFETY: the node is valid, and so its functions exist.
        unsafe {
            self.reads_settings |= (*node).type_ == NodeTag::T_CoerceViaIO;
            for function in pg::functions(node) {
                if pg::is_defined_by_user(function) {
                    self.functions.push((function.to_u32(), Registration::definition(function)));
                } else if pg_sys::func_volatile(function) as u8 == pg_sys::PROVOLATILE_STABLE {
                    let name = pg::decode_c(pg_sys::get_func_name(function));
                    let is_reader = READERS.iter().any(|reader| name.starts_with(reader));
                    let converts = inputs::calls_out(node)
                        || pg::contains(node, |node| inputs.varying.contains(&node));
                    if is_reader || !converts {
                        return None;
                    }
                    self.reads_settings = true;
                }
            }
        }
        Some(())
    }

    unsafe fn describe(&self, node: *mut Node, values: &[*mut Node], is_early: bool) -> String {
        let place = |node| values.iter().position(|&value| value == node);
        // SAFETY: the node is valid, and a parameter can be printed without being run.
        unsafe {
            pg_sys::check_stack_depth();
            if let Some(place) = place(node) {
                return format!("${place}()");
            }
            if let Some(head) =
                self.call(node).or_else(|| self.construct(node).filter(|_| !is_early))
            {
                let arguments =
                    pg::children(node).into_iter().flat_map(|child| match (*child).type_ {
                        NodeTag::T_List => pg::items(child.cast()),
                        _ => vec![child],
                    });
                return format!(
                    "{head}({})",
                    String::from_iter(
                        arguments.map(|argument| self.describe(argument, values, is_early))
                    )
                );
            }
            let blank = pg::replace(node, &mut |node| {
                Some(
                    pg::make(pg_sys::Param { paramid: place(node)? as i32, ..Default::default() })
                        .cast(),
                )
            });
            // A trip through text forgets where each node was written.
            let blank = pg_sys::stringToNode(pg_sys::nodeToString(blank.cast()));
            pg::decode_c(pg_sys::nodeToString(blank)) + "()"
        }
    }

    unsafe fn call(&self, node: *mut Node) -> Option<String> {
        // SAFETY: the node is valid.
        unsafe {
            (pg::cast::<pg_sys::FuncExpr>(node)
                .map(|call| self.function_name(call.funcid, call.inputcollid)))
            .or_else(|| {
                pg::cast::<pg_sys::OpExpr>(node)
                    .map(|call| self.function_name(call.opfuncid, call.inputcollid))
            })
            .or_else(|| {
                pg::cast::<pg_sys::BoolExpr>(node)
                    .map(|logic| ["and", "or", "not"][logic.boolop as usize].to_owned())
            })
        }
    }

    /// All that a node means apart from its children, for the other common kinds.
    unsafe fn construct(&self, node: *mut Node) -> Option<String> {
        use NodeTag::*;
        // SAFETY: the node's tag names its type. The kinds that are read as an operator have its layout.
        unsafe {
            let operator = |name: &str| {
                let own = &*node.cast::<pg_sys::OpExpr>();
                format!("{name} {}", self.function_name(own.opfuncid, own.inputcollid))
            };
            let head = match (*node).type_ {
                T_CaseExpr => format!("case {}", (*node.cast::<pg_sys::CaseExpr>()).arg.is_null()),
                T_CaseTestExpr => "tested".to_owned(),
                T_CoalesceExpr => "coalesce".to_owned(),
                T_ArrayExpr => "array".to_owned(),
                T_RelabelType => "relabel".to_owned(),
                T_CoerceViaIO => "convert".to_owned(),
                T_DistinctExpr => operator("distinct"),
                T_NullIfExpr => operator("nullif"),
                T_BooleanTest => {
                    format!("is {}", (*node.cast::<pg_sys::BooleanTest>()).booltesttype)
                }
                T_NullTest => {
                    let own = &*node.cast::<pg_sys::NullTest>();
                    format!("null {} {}", own.nulltesttype, own.argisrow)
                }
                T_MinMaxExpr => {
                    let own = &*node.cast::<pg_sys::MinMaxExpr>();
                    format!("extreme {} {}", own.op, collation_name(own.inputcollid))
                }
                T_ScalarArrayOpExpr => {
                    let own = &*node.cast::<pg_sys::ScalarArrayOpExpr>();
                    format!(
                        "any {} {}",
                        own.useOr,
                        self.function_name(own.opfuncid, own.inputcollid)
                    )
                }
                T_FieldSelect => {
                    let own = &*node.cast::<pg_sys::FieldSelect>();
                    let row_type =
                        pg_sys::get_expr_result_tupdesc(own.arg.cast(), true).as_mut()?;
                    let field = pg::attributes(row_type).get(own.fieldnum as usize - 1)?;
                    format!("field {:?}", pg::decode_c(field.attname.data.as_ptr()))
                }
                T_SubscriptingRef => {
                    let own = &*node.cast::<pg_sys::SubscriptingRef>();
                    let given = |bounds| {
                        Vec::from_iter(
                            pg::items::<Node>(bounds).iter().map(|bound| !bound.is_null()),
                        )
                    };
                    format!(
                        "subscript {:?} {:?}",
                        given(own.refupperindexpr),
                        given(own.reflowerindexpr)
                    )
                }
                _ => return None,
            };
            Some(format!("{head} {}", type_of(node)))
        }
    }

    fn function_name(&self, function: Oid, collation: Oid) -> String {
        match self.functions.iter().position(|own| own.0 == function.to_u32()) {
            Some(place) => format!("#{place} {}", collation_name(collation)),
            None => format!("{} {}", function.to_u32(), collation_name(collation)),
        }
    }
}

unsafe fn type_of(value: *mut Node) -> String {
    // SAFETY: the expression is valid, and its type exists.
    unsafe {
        let name = pg::decode_c(pg_sys::format_type_be_qualified(pg_sys::exprType(value)));
        format!("{name} {}", collation_name(pg_sys::exprCollation(value)))
    }
}

fn collation_name(collation: Oid) -> String {
    // SAFETY: it gives a C string, or null for no collation.
    unsafe {
        pg_sys::get_collation_name(collation)
            .as_ref()
            .map_or(String::new(), |name| pg::decode_c(name))
    }
}
