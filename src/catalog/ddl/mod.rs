//! The event triggers, which keep what is stored in step with renames and drops.
//!
//! A command on an object that nothing is stored of must not notice them. So they find out what it
//! touched by lookups, which lock no row and ignore the transaction's snapshot, and only then write.

mod functions;
mod tables;

use pgrx::pg_sys::{self, Oid};

use super::{as_owner_unlocked, messages};
use crate::pg::{Arguments, Ddl, Event, Spi, Value, export};

const DROPPED: &str = "
    SELECT classid, objid, objsubid, object_identity, address_names[3], is_temporary
    FROM pg_event_trigger_dropped_objects()";
const SWITCHED: &str = "
    SELECT format('ALTER TABLE %s ENABLE ALWAYS TRIGGER %I', tgrelid::regclass, tgname)
    FROM pg_event_trigger_ddl_commands() JOIN pg_trigger ON tgrelid = objid
    WHERE tgfoid = 'approx._restore'::regproc AND tgenabled <> 'A'";

export!("approx_follow_ddl", follow);

fn follow(call: Arguments) -> Value {
    let _ = match call.event().unwrap_or_else(|| messages::not_an_event().raise()) {
        Event::Start(Ddl::Rename(name)) => as_owner_unlocked(|spi| functions::note(spi, name)),
        Event::End(Ddl::Rename(name)) => {
            as_owner_unlocked(|spi| functions::follow_renames(spi, name))
        }
        Event::End(Ddl::RenameColumn { old, new }) => {
            as_owner_unlocked(|spi| tables::rename_column(spi, &old, &new))
        }
        Event::End(Ddl::SwitchTriggers) => as_owner_unlocked(|spi| keep_restoring(spi.latest())),
        Event::Drop => as_owner_unlocked(|spi| follow_drops(spi.latest())),
        _ => None,
    };
    call.arena().null(pg_sys::EVENT_TRIGGEROID)
}

fn follow_drops(spi: Spi) {
    let (mut identities, mut relations, mut columns) = (Vec::new(), Vec::new(), Vec::new());
    for [catalog, object, part, identity, column, is_temporary] in spi.read(DROPPED, &[]) {
        match (catalog.get(), part.get::<i32>()) {
            (Some(pg_sys::ProcedureRelationId), _) => identities.extend(identity.get::<String>()),
            _ if is_temporary.get() == Some(true) => {}
            (Some(pg_sys::RelationRelationId), Some(0)) => relations.extend(object.get::<Oid>()),
            (Some(pg_sys::RelationRelationId), _) => {
                columns.extend(object.get::<Oid>().zip(column.get::<String>()));
            }
            _ => {}
        }
    }
    functions::follow_drops(spi, &identities);
    tables::drop_tables(spi, &relations);
    tables::drop_columns(spi, &columns);
}

/// `pg_restore --disable-triggers` would turn off the triggers that restored rows go through.
fn keep_restoring(spi: Spi) {
    for command in spi.read(SWITCHED, &[]).into_iter().filter_map(|[text]| text.get::<String>()) {
        spi.write(&command, &[]);
    }
}
