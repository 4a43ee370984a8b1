//! Tests against the throwaway clusters that `scripts/with-cluster.sh --peers` starts.

mod columns;
mod concurrency;
mod database;
mod ddl;
mod dumps;
mod estimates;
mod example;
mod faults;
mod features;
mod generated;
mod guarantee;
mod isolation;
mod joins;
mod manual;
mod memory;
mod neighbours;
mod paying;
mod planning;
mod prediction;
mod prefilters;
mod released;
mod remembering;
mod shapes;
mod stored;
mod stress;
