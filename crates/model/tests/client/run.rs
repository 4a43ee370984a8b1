//! Drives a client as a backend does.

use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::rc::Rc;
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};

use approx_model::{Address, Answer, Client, Endpoint, Failure, NoAnswer, Task, Usage};
use approx_server_tests as mock;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};

pub struct Run {
    /// For each input, unless a failure came first.
    pub outcomes: Vec<Option<Result<Answer, NoAnswer>>>,
    pub failure: Option<Failure>,
    pub usage: Usage,
    pub elapsed: Duration,
}

impl Run {
    pub fn answered(&self) -> usize {
        self.outcomes.iter().filter(|outcome| matches!(outcome, Some(Ok(_)))).count()
    }
}

pub fn ask() -> Task {
    Task::Ask { question: "Is it spam?".to_owned() }
}

pub fn score() -> Task {
    Task::Score { question: "Is it spam?".to_owned() }
}

pub fn notes(count: usize) -> Vec<String> {
    (0..count).map(|number| format!("note {number}")).collect()
}

/// Its waits are a hundredth of the usual.
pub fn at(url: &str) -> Endpoint {
    let usual = Endpoint::new(Address::parse(url).unwrap(), "mock".to_owned());
    Endpoint { backoff: usual.backoff / 100, ..usual }
}

/// Every name is this machine's.
pub fn loopback(_: &str) -> Receiver<io::Result<Vec<IpAddr>>> {
    let (sender, receiver) = channel();
    sender.send(Ok(vec![Ipv4Addr::LOCALHOST.into()])).unwrap();
    receiver
}

pub fn run(endpoint: Endpoint, task: Task, inputs: &[impl ToString]) -> Run {
    run_on(&mut Client::new(endpoint, loopback, 1).unwrap(), task, inputs)
}

pub fn run_on(client: &mut Client, task: Task, inputs: &[impl ToString]) -> Run {
    let (task, start) = (Rc::new(task), Instant::now());
    for (ticket, input) in inputs.iter().enumerate() {
        client.submit(ticket, &task, input.to_string());
    }
    let mut outcomes = vec![None; inputs.len()];
    while !client.is_idle() {
        let (descriptor, time) = client.wait();
        let mut poll = Poll::new().unwrap();
        poll.registry().register(&mut SourceFd(&descriptor), Token(0), Interest::READABLE).unwrap();
        poll.poll(&mut Events::with_capacity(1), Some(time)).unwrap();
        for (ticket, outcome) in client.advance() {
            assert!(outcomes[ticket].replace(outcome).is_none());
        }
    }
    Run { outcomes, failure: client.clear(), usage: client.take_usage(), elapsed: start.elapsed() }
}

/// One call to an endpoint that always gives this reply.
pub fn given(task: Task, reply: mock::Reply) -> Run {
    run(at(&mock::Endpoint::start(move |_| reply.clone()).url()), task, &["note"])
}
