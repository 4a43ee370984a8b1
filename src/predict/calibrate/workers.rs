//! How much faster parallel workers make a query.

use super::queries::{SHARED, SHARING};

use super::{run, settings};
use crate::pg::{self, Resources, with_new_snapshot};
use crate::predict::plan;

const WORKERS: [i32; 4] = [1, 2, 4, 8];

/// For each number of workers, the speedups seen. Another process can take a core for seconds, so
/// they are measured all through a calibration.
pub struct Speedups(Vec<(i32, Vec<f64>)>);

fn time(workers: i32, text: &str) -> f64 {
    let workers = workers.to_string();
    let own = settings(SHARING).chain([("max_parallel_workers_per_gather", &*workers)]);
    pg::with_settings(own, || {
        with_new_snapshot(|| pg::with_scratch(|arena| run(plan(arena, text.as_bytes()), false)))
    })
}

fn cores() -> f64 {
    std::thread::available_parallelism().map_or(f64::INFINITY, |cores| cores.get() as f64)
}

impl Speedups {
    pub fn new() -> Self {
        let server = Resources::now();
        let most = server.max_parallel_workers.min(server.max_worker_processes - 1);
        let is_useful = |&workers: &i32| workers <= most && f64::from(workers) <= cores();
        Self(WORKERS.into_iter().filter(is_useful).map(|workers| (workers, Vec::new())).collect())
    }

    pub fn measure(&mut self) {
        let alone = time(0, SHARED[0]);
        for (workers, seen) in &mut self.0 {
            let [shared, starting] = SHARED.map(|text| time(*workers, text));
            // The leader works through about half of the time that its workers take to start.
            seen.push(alone / (shared - starting / 2.0).max(1e-3));
            seen.sort_by(f64::total_cmp);
        }
    }

    /// Numbers of processes, and their median speedups so far. More processes are taken to be no slower.
    pub fn points(&self) -> Vec<(f64, f64)> {
        let mut best = 1.0_f64;
        let point = |(workers, seen): &(i32, Vec<f64>)| {
            let processes = f64::from(workers + 1);
            best = best.max(seen[seen.len() / 2].min(processes).min(cores()));
            (processes, best)
        };
        self.0.iter().map(point).collect()
    }
}
