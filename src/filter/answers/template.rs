//! A predicate with its values taken out, by which a later statement recognises it.

use pgrx::pg_sys::{self, Node, NodeTag, Oid};
use serde::{Deserialize, Serialize};

use crate::catalog::Registration;
use crate::filter::features::Source;
use crate::filter::inputs::{self, Inputs};
use crate::pg;

/// Built-in functions that read the clock or the session, though they are given a column.
const READERS: [&str; 4] = ["age", "current_setting", "has_", "pg_"];

#[derive(Clone, Serialize, Deserialize)]
pub struct Template {
    /// For the common kinds of expression, this has no OID that a restore would change.
    pub shape: String,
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
            template.describe(predicate, &values);
            template.shape += &format!("{} vary:", inputs.varying.len());
            for &value in &values {
                let (kind, collation) = (pg_sys::exprType(value), pg_sys::exprCollation(value));
                template.shape += &format!(" {} {}", type_name(kind), collation_name(collation));
            }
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

    unsafe fn describe(&mut self, node: *mut Node, values: &[*mut Node]) {
        let place = |node| values.iter().position(|&value| value == node);
        // SAFETY: the node is valid, and a parameter can be printed without being run.
        unsafe {
            pg_sys::check_stack_depth();
            let (head, arguments) = if let Some(place) = place(node) {
                (format!("${place}"), std::ptr::null_mut())
            } else if let Some(call) = pg::cast::<pg_sys::FuncExpr>(node) {
                (self.function_name(call.funcid, call.inputcollid), call.args)
            } else if let Some(operator) = pg::cast::<pg_sys::OpExpr>(node) {
                (self.function_name(operator.opfuncid, operator.inputcollid), operator.args)
            } else if let Some(logic) = pg::cast::<pg_sys::BoolExpr>(node) {
                (["and", "or", "not"][logic.boolop as usize].to_owned(), logic.args)
            } else {
                let blank = pg::replace(node, &mut |node| {
                    Some(
                        pg::make(pg_sys::Param {
                            paramid: place(node)? as i32,
                            ..Default::default()
                        })
                        .cast(),
                    )
                });
                // A trip through text forgets where each node was written.
                let blank = pg_sys::stringToNode(pg_sys::nodeToString(blank.cast()));
                (pg::decode_c(pg_sys::nodeToString(blank)), std::ptr::null_mut())
            };
            self.shape += &format!("{head}(");
            pg::items(arguments).into_iter().for_each(|argument| self.describe(argument, values));
            self.shape += ")";
        }
    }

    fn function_name(&self, function: Oid, collation: Oid) -> String {
        match self.functions.iter().position(|own| own.0 == function.to_u32()) {
            Some(place) => format!("#{place} {}", collation_name(collation)),
            None => format!("{} {}", function.to_u32(), collation_name(collation)),
        }
    }
}

fn type_name(kind: Oid) -> String {
    // SAFETY: an expression's type exists.
    unsafe { pg::decode_c(pg_sys::format_type_be_qualified(kind)) }
}

fn collation_name(collation: Oid) -> String {
    // SAFETY: it gives a C string, or null for no collation.
    unsafe {
        pg_sys::get_collation_name(collation)
            .as_ref()
            .map_or(String::new(), |name| pg::decode_c(name))
    }
}
