//! The executor: a custom scan's callbacks, its rows, and the expressions that read them.

mod custom;
mod expression;
mod file;
mod heap;
mod index;
mod intercept;
mod peers;
mod slot;

pub use custom::{CustomNode, ScanMethods, ScanNode};
pub use expression::Expression;
pub use file::{TemporaryFile, work_mem_bytes};
pub use heap::Heap;
pub use intercept::{Handler, Invocation, Site};
pub use peers::Peers;
pub use slot::{Layout, Slot};
