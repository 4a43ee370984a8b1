//! Using the network from a backend: waits that a cancel ends, descriptors, and name lookups.

use std::cell::Cell;
use std::io;
use std::net::{IpAddr, ToSocketAddrs};
use std::os::fd::RawFd;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use pgrx::pg_sys;

use crate::error::check_for_interrupts;

thread_local! {
    static RESERVED: Cell<usize> = const { Cell::new(0) };
}

/// Sleeps until a descriptor is readable, the time has passed, or the backend is signalled. The
/// caller then looks for interrupts.
pub fn wait_until_readable(descriptor: RawFd, time: Duration) {
    use pg_sys::{WL_EXIT_ON_PM_DEATH, WL_LATCH_SET, WL_SOCKET_READABLE, WL_TIMEOUT};
    // A signal whose latch somebody else has reset would not end the wait.
    check_for_interrupts();
    let events = WL_LATCH_SET | WL_SOCKET_READABLE | WL_TIMEOUT | WL_EXIT_ON_PM_DEATH;
    let milliseconds = time.as_micros().div_ceil(1000).min(i32::MAX as u128) as _;
    if milliseconds > 0 {
        // SAFETY: a backend has a latch, and a descriptor that is not open is an error.
        unsafe {
            let latch = pg_sys::MyLatch;
            pg_sys::WaitLatchOrSocket(
                latch,
                events as i32,
                descriptor,
                milliseconds,
                pg_sys::PG_WAIT_EXTENSION,
            );
            pg_sys::ResetLatch(latch);
        }
    }
}

/// Descriptors that PostgreSQL leaves free, by keeping fewer of its own files open.
pub struct Descriptors(usize);

impl Descriptors {
    /// All that are reserved stay below a quarter of PostgreSQL's, since it refuses other
    /// extensions, and its own waits, beyond a third.
    pub fn reserve(wanted: usize) -> Self {
        // SAFETY: it only reads a global.
        let most = unsafe { pg_sys::max_safe_fds } as usize / 4;
        let count = wanted.min(most.saturating_sub(RESERVED.get()));
        // SAFETY: it only closes files that can be opened again, and counts.
        (0..count).for_each(|_| unsafe { pg_sys::ReserveExternalFD() });
        RESERVED.set(RESERVED.get() + count);
        Self(count)
    }
}

impl Drop for Descriptors {
    fn drop(&mut self) {
        // SAFETY: each was reserved.
        (0..self.0).for_each(|_| unsafe { pg_sys::ReleaseExternalFD() });
        RESERVED.set(RESERVED.get() - self.0);
    }
}

/// Looks a host up on a thread that touches nothing of PostgreSQL's. The thread starts with every
/// signal blocked, or PostgreSQL's handlers could run on it.
pub fn look_up_host(name: &str) -> Receiver<io::Result<Vec<IpAddr>>> {
    let ((sender, receiver), name) = (channel(), name.to_owned());
    let look_up = move || {
        let found = (name.as_str(), 0).to_socket_addrs();
        sender.send(found.map(|all| all.map(|address| address.ip()).collect())).ok();
    };
    // SAFETY: a set of signals is plain bits, and both outlive the calls.
    let usual = unsafe {
        let (mut all, mut usual) = (std::mem::zeroed(), std::mem::zeroed());
        libc::sigfillset(&mut all);
        libc::pthread_sigmask(libc::SIG_SETMASK, &all, &mut usual);
        usual
    };
    // If it cannot start, the receiver finds the sender gone.
    std::thread::Builder::new().spawn(look_up).ok();
    // SAFETY: it puts back the mask that was there.
    unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &usual, std::ptr::null_mut()) };
    receiver
}
