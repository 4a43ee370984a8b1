//! What reading and storing a level's rows says to a user.

use pgrx::PgSqlErrorCode::*;

use crate::error::Message;

pub fn unusable_feature(name: &str, kind: &str) -> Message {
    Message::new(
        ERRCODE_INVALID_PARAMETER_VALUE,
        format!("features cannot include {name}, of type {kind}"),
        "Cast it to text, or take a number from it. Numbers, booleans, dates, times, enums, text, arrays of numbers and vectors can be used.",
    )
}

/// For a call that has just failed and set `errno`.
pub fn temporary_file(action: &str) -> Message {
    let cause = std::io::Error::last_os_error();
    Message::new(
        if cause.raw_os_error() == Some(libc::ENOSPC) {
            ERRCODE_DISK_FULL
        } else {
            ERRCODE_IO_ERROR
        },
        format!("could not {action} the temporary file of approx.filter: {cause}"),
        "Check the space in temp_tablespaces, select fewer columns, or raise work_mem.",
    )
}
