//! The memory and the processes that the server gives a query.

use pgrx::pg_sys;

/// The settings as they stand at one moment.
pub struct Resources {
    /// The bytes that a sort may take, and those that a hash table may.
    pub work_memory: f64,
    pub hash_memory: f64,
    /// The pages whose rows a bitmap can tell apart.
    pub bitmap_pages: f64,
    pub shared_buffers: i32,
    pub max_parallel_workers: i32,
    pub max_worker_processes: i32,
    pub leader_participates: bool,
    pub cpu_tuple_cost: f64,
    pub is_jit_enabled: bool,
}

impl Resources {
    pub fn now() -> Self {
        // SAFETY: a backend has one thread, and the two functions only do arithmetic on settings.
        unsafe {
            let work_memory = f64::from(pg_sys::work_mem) * 1024.0;
            Self {
                work_memory,
                hash_memory: pg_sys::get_hash_memory_limit() as f64,
                bitmap_pages: pg_sys::tbm_calculate_entries(work_memory as _) as f64,
                shared_buffers: pg_sys::NBuffers,
                max_parallel_workers: pg_sys::max_parallel_workers,
                max_worker_processes: pg_sys::max_worker_processes,
                leader_participates: pg_sys::parallel_leader_participation,
                cpu_tuple_cost: pg_sys::cpu_tuple_cost,
                is_jit_enabled: pg_sys::jit_enabled,
            }
        }
    }
}

/// Whether this backend has loaded the JIT compiler. Its parallel workers then load it too.
pub fn has_loaded_jit() -> bool {
    // SAFETY: the buffer has the size that the list of libraries needs, and the setting is a string.
    unsafe {
        let mut names = vec![0_u8; pg_sys::EstimateLibraryStateSpace()];
        pg_sys::SerializeLibraryState(names.len(), names.as_mut_ptr().cast());
        let provider = pg_sys::GetConfigOption(c"jit_provider".as_ptr(), false, false);
        let file = [b"/", std::ffi::CStr::from_ptr(provider).to_bytes(), b".so"].concat();
        names.split(|&byte| byte == 0).any(|name| name.ends_with(&file))
    }
}

/// Raises an error if a recursion has used the stack that `max_stack_depth` allows.
pub fn check_stack_depth() {
    // SAFETY: it only compares addresses.
    unsafe { pg_sys::check_stack_depth() }
}

/// The number that `initdb` gave the cluster.
pub fn system_identifier() -> u64 {
    // SAFETY: it only reads the control file's copy in shared memory.
    unsafe { pg_sys::GetSystemIdentifier() }
}
