//! Tests against the throwaway cluster that `scripts/with-cluster.sh` starts.

mod database;
mod faults;
mod guarantee;
mod shapes;
