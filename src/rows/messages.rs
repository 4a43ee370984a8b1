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

pub fn temporary_file(action: &str, cause: &std::io::Error) -> Message {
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

pub fn features_too_large() -> Message {
    Message::new(
        ERRCODE_PROGRAM_LIMIT_EXCEEDED,
        "the features do not fit in approx.max_feature_memory",
        "Each takes up to 3MB that cannot go to a temporary file. Name fewer, or have a superuser raise the setting.",
    )
}

pub fn reading_features(subject: &str, rows: usize) -> Message {
    let fact = format!("{subject} has read the features of {rows} rows");
    Message::new(ERRCODE_SUCCESSFUL_COMPLETION, fact, "")
}

pub fn encoding_features(subject: &str, rows: usize) -> Message {
    let fact = format!("{subject} is encoding the features of {rows} rows");
    Message::new(ERRCODE_SUCCESSFUL_COMPLETION, fact, "")
}

pub fn too_many_rows(limit: usize) -> Message {
    Message::new(
        ERRCODE_PROGRAM_LIMIT_EXCEEDED,
        format!("approx.filter cannot consider more than {limit} rows"),
        "Narrow the query with cheap conditions, or have a superuser raise approx.max_rows.",
    )
}

pub fn out_of_memory(rows: usize) -> Message {
    Message::new(
        ERRCODE_OUT_OF_MEMORY,
        format!("approx.filter is out of memory after {rows} rows"),
        "Narrow the query with cheap conditions.",
    )
}
