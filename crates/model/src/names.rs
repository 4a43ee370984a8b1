//! Finds a host's addresses without blocking.
//!
//! libcurl would start a thread for each request, and wait for it when the request is dropped. So
//! it is told the addresses, and never looks a name up.

use std::io;
use std::net::IpAddr;
use std::sync::mpsc::{Receiver, TryRecvError};
use std::task::Poll;
use std::time::{Duration, Instant};

use crate::Address;

const LIFETIME: Duration = Duration::from_secs(60);

/// Starts to look a name up, on a thread that nobody waits for.
pub type LookUp = fn(&str) -> Receiver<io::Result<Vec<IpAddr>>>;

pub(crate) struct Name {
    address: Address,
    look_up: LookUp,
    pending: Option<Receiver<io::Result<Vec<IpAddr>>>>,
    /// An entry for `CURLOPT_RESOLVE`, and when it was found.
    known: Option<(String, Instant)>,
}

impl Name {
    pub fn new(address: Address, look_up: LookUp) -> Self {
        Self { address, look_up, pending: None, known: None }
    }

    /// The entry for `CURLOPT_RESOLVE`, if the host needs one. An old one serves until the next is found.
    pub fn poll(&mut self) -> Poll<Result<Option<String>, String>> {
        let Address { host, port, .. } = &self.address;
        if host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok() {
            return Poll::Ready(Ok(None));
        }
        if self.known.as_ref().is_none_or(|(_, found)| found.elapsed() > LIFETIME) {
            let found = match self.pending.get_or_insert_with(|| (self.look_up)(host)).try_recv() {
                Err(TryRecvError::Empty) => None,
                Err(TryRecvError::Disconnected) => {
                    Some(Err(io::Error::other("no thread could start")))
                }
                Ok(found) => Some(found),
            };
            if let Some(found) = found {
                self.pending = None;
                let entry = match (found, self.known.take()) {
                    (Ok(all), _) => format!(
                        "{host}:{port}:{}",
                        Vec::from_iter(all.iter().map(written)).join(",")
                    ),
                    (Err(_), Some((old, _))) => old,
                    (Err(error), None) => return Poll::Ready(Err(format!("{host}: {error}"))),
                };
                self.known = Some((entry, Instant::now()));
            }
        }
        self.known.as_ref().map_or(Poll::Pending, |(entry, _)| Poll::Ready(Ok(Some(entry.clone()))))
    }
}

fn written(address: &IpAddr) -> String {
    if address.is_ipv6() { format!("[{address}]") } else { address.to_string() }
}
