//! The clients that a backend keeps between statements, for their open connections and their pace.

use std::cell::RefCell;
use std::mem::ManuallyDrop;

use approx_model::{Client, Endpoint};

use super::messages;
use crate::pg::{self, Descriptors};

/// Beyond this many descriptors, the clients that have been idle longest are closed.
const MAX_DESCRIPTORS: usize = 256;
/// Those that a client has beside its connections.
const OWN_DESCRIPTORS: usize = 4;

thread_local! {
    /// The most recently used is last. They are not dropped at exit, which could wait on a peer.
    static IDLE: ManuallyDrop<RefCell<Vec<Connections>>> = const { ManuallyDrop::new(RefCell::new(Vec::new())) };
}

pub struct Connections {
    pub client: Client,
    _descriptors: Descriptors,
}

fn descriptors(endpoint: &Endpoint) -> usize {
    endpoint.concurrency + OWN_DESCRIPTORS
}

impl Connections {
    pub fn take(endpoint: &Endpoint) -> Self {
        let kept = IDLE.with(|idle| {
            let mut idle = idle.borrow_mut();
            let kept = idle.extract_if(.., |own| own.client.endpoint() == endpoint).next();
            let held = |idle: &[Self]| {
                idle.iter().map(|own| descriptors(own.client.endpoint())).sum::<usize>()
            };
            while kept.is_none()
                && !idle.is_empty()
                && held(&idle) + descriptors(endpoint) > MAX_DESCRIPTORS
            {
                idle.remove(0);
            }
            kept
        });
        kept.unwrap_or_else(|| {
            let _descriptors = Descriptors::reserve(descriptors(endpoint));
            let seed = u64::from_ne_bytes(pg::random_bytes());
            let client = Client::new(endpoint.clone(), pg::look_up_host, seed);
            Self {
                client: client.unwrap_or_else(|error| messages::no_client(&error).raise()),
                _descriptors,
            }
        })
    }

    /// Drops any requests that are still under way.
    pub fn give_back(mut self) {
        self.client.clear();
        self.client.take_usage();
        IDLE.with(|idle| idle.borrow_mut().push(self));
    }
}
