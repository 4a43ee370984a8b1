//! Has registrations follow their functions.
//!
//! A signature changes with the name or the schema of the function, or of any of its arguments'
//! types. So each function whose signature has the old name in it is looked at before and after a rename.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};

use pgrx::Uuid;
use pgrx::pg_sys::Oid;

use crate::catalog::functions::{self, Row};
use crate::pg::{self, Spi};

const LOCK: &str = "SELECT FROM approx._functions WHERE id = $1 FOR UPDATE";
const RENAME: &str = "UPDATE approx._functions SET signature = $2, last_oid = $3 WHERE id = $1";

thread_local! {
    /// For each row, its function and that one's signature when a rename last started.
    static NOTED: RefCell<HashMap<Uuid, Option<(Oid, String)>>> = RefCell::default();
}

/// The rows whose signatures have a name in them, or all rows.
fn mentioning(name: Option<String>) -> Vec<Row> {
    let name = name.unwrap_or_default().replace('"', "\"\"");
    Row::matching(|signature| signature.contains(&name))
}

pub fn note(spi: Spi, name: Option<String>) {
    for row in mentioning(name) {
        let found = row.function(spi).map(|function| (function, row.signature));
        // A note stays if the function is not found, since another event trigger may start a rename
        // before the end of one has been followed.
        NOTED.with_borrow_mut(|noted| {
            let note = noted.entry(row.id).or_default();
            *note = found.or(note.take());
        });
    }
}

pub fn follow_renames(spi: Spi, name: Option<String>) {
    for row in mentioning(name) {
        // A row that is not noted was written while the command waited for a lock.
        let noted = NOTED.with_borrow(|noted| noted.get(&row.id).cloned());
        let before = noted.unwrap_or_else(|| Some((row.last_oid?, row.signature.clone())));
        if let Some((function, before)) = before
            && pg::function_exists(function)
            && ![before, row.signature].contains(&pg::signature(function))
        {
            rename(spi.latest(), row.id, function);
        }
    }
}

fn rename(spi: Spi, id: Uuid, function: Oid) {
    // Whoever holds the row may be changing another part of the signature.
    spi.write(LOCK, &[spi.value(id)]);
    pg::refresh_catalogs();
    let signature = pg::signature(function);
    // No other function has this signature, so another row that has it is left over.
    functions::delete(spi, Row::with_signature(spi, &signature).filter(|other| other.id != id));
    spi.write(RENAME, &[spi.value(id), spi.value(signature.as_str()), spi.value(function)]);
    crate::catalog::invalidate_plans();
}

/// `identities` name the dropped functions, as `pg_identify_object` does.
pub fn follow_drops(spi: Spi, identities: &[String]) {
    if identities.is_empty() {
        return;
    }
    // An identity can have quotes and schemas that a signature leaves out.
    let bare =
        |name: &str| name.replace('"', "").replace("pg_catalog.", "").replace("pg_temp.", "");
    let dropped: HashSet<String> = identities.iter().map(|identity| bare(identity)).collect();
    let rows = Row::matching(|signature| dropped.contains(&bare(signature)));
    functions::delete(spi, rows.into_iter().filter(|row| row.function(spi).is_none()));
}
