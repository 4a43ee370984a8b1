//! What an event trigger has been fired for.

use std::ffi::CStr;

use pgrx::pg_sys::{self, AlterTableType, ObjectType};

use super::{Arguments, Node, Ref, decode, links};

links! {
    AlterObjectSchemaStmt { relation: Option<Ref<'a, pg_sys::RangeVar>>, object: Option<Node<'a>> }
    AlterTableStmt { cmds: Vec<Ref<'a, pg_sys::AlterTableCmd>> }
    EventTriggerData { event: &'a CStr, parsetree: Node<'a> }
    ObjectWithArgs { objname: Vec<Node<'a>> }
    RangeVar { relname: &'a CStr }
    RenameStmt {
        relation: Option<Ref<'a, pg_sys::RangeVar>>,
        object: Option<Node<'a>>,
        subname: Option<&'a CStr>,
        newname: &'a CStr,
    }
}

pub enum Event {
    Start(Ddl),
    End(Ddl),
    /// A command has dropped objects.
    Drop,
}

/// The kinds of command that matter here.
pub enum Ddl {
    /// It gives an object another name or another schema. This is its bare name until then, or None
    /// if the command moves many objects.
    Rename(Option<String>),
    RenameColumn {
        old: String,
        new: String,
    },
    /// `ENABLE TRIGGER ALL` or `DISABLE TRIGGER ALL`.
    SwitchTriggers,
    Other,
}

impl Arguments<'_> {
    /// None unless the function was called as an event trigger.
    pub fn event(self) -> Option<Event> {
        // SAFETY: a call's context is a node that outlasts it, or null.
        let context: Node = unsafe { self.arena().maybe((*self.as_ptr()).context) }?;
        let data = context.cast::<pg_sys::EventTriggerData>()?;
        match data.event().to_bytes() {
            b"ddl_command_start" => Some(Event::Start(Ddl::of(data.parsetree()))),
            b"ddl_command_end" => Some(Event::End(Ddl::of(data.parsetree()))),
            b"sql_drop" => Some(Event::Drop),
            _ => None,
        }
    }
}

impl Ddl {
    fn of(command: Node) -> Self {
        let text = |name: &CStr| decode(name.to_bytes()).into_owned();
        let is_switch = |part: &Ref<pg_sys::AlterTableCmd>| {
            matches!(
                part.subtype,
                AlterTableType::AT_EnableTrigAll | AlterTableType::AT_DisableTrigAll
            )
        };
        if let Some(rename) = command.cast::<pg_sys::RenameStmt>() {
            match (rename.renameType, rename.subname()) {
                (ObjectType::OBJECT_COLUMN | ObjectType::OBJECT_ATTRIBUTE, Some(old)) => {
                    Self::RenameColumn { old: text(old), new: text(rename.newname()) }
                }
                (ObjectType::OBJECT_SCHEMA, name) => Self::Rename(name.map(text)),
                _ => Self::Rename(bare_name(rename.relation(), rename.object()).map(text)),
            }
        } else if let Some(moving) = command.cast::<pg_sys::AlterObjectSchemaStmt>() {
            let is_one = moving.objectType != ObjectType::OBJECT_EXTENSION;
            Self::Rename(bare_name(moving.relation(), moving.object()).filter(|_| is_one).map(text))
        } else if let Some(alter) = command.cast::<pg_sys::AlterTableStmt>()
            && alter.cmds().iter().any(is_switch)
        {
            Self::SwitchTriggers
        } else {
            Self::Other
        }
    }
}

/// The last part of the name of a relation, a function or a type.
fn bare_name<'a>(
    relation: Option<Ref<'a, pg_sys::RangeVar>>,
    object: Option<Node<'a>>,
) -> Option<&'a CStr> {
    if let Some(relation) = relation {
        return Some(relation.relname());
    }
    let function = object?.cast::<pg_sys::ObjectWithArgs>();
    let parts = function.map(|function| function.objname()).or_else(|| object?.members())?;
    Some(parts.last()?.cast::<pg_sys::String>()?.sval())
}
