//! Run time: the node that selects a level's rows, and its report.

mod explain;
mod history;
mod input;
mod limit;
mod load;
mod oracle;
mod recheck;
mod record;
mod scan;
mod selector;

use std::ffi::CStr;

use crate::pg::ScanMethods;

pub const NAME: &CStr = c"ApproxFilter";

pub static METHODS: ScanMethods =
    ScanMethods::new(NAME, |node, slot| Box::new(scan::Scan::new(node, slot)));
