//! The planner in the middle of its work: its state, its join tree, its relations and its hooks.
//!
//! Reading is safe. Changing a tree is safe only where any argument leaves it valid; the other
//! changes are unsafe, and say what the planner relies on.

mod custom;
mod fields;
mod hooks;
mod indexes;
mod join_tree;
mod nodes;
mod relations;
mod root;
mod simplify;
mod sorting;
mod subqueries;

pub use custom::{Covering, CustomPlan, PathMethods};
pub use hooks::PlannerHooks;
pub use indexes::hide_approximate_indexes;
pub use join_tree::Branch;
pub use relations::Rel;
pub use root::{CostSettings, Planner};
pub use sorting::SortKey;

/// Some relations of a query, by their indexes in its range table.
pub type Relids = std::collections::BTreeSet<i32>;
