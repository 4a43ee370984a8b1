//! Run time: the node that selects a level's rows, and its report.

pub mod draw;
pub mod explain;
pub mod limit;
pub mod load;
pub mod node;
pub mod record;
pub mod scan;
pub mod selector;
