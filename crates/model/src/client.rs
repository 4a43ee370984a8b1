//! Keeps a window of requests in flight, and refills it as each one ends.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::hash::BuildHasher;
use std::io;
use std::mem::{Discriminant, discriminant, take};
use std::os::fd::RawFd;
use std::rc::Rc;
use std::task::Poll;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::failure::Setback;
use crate::names::Name;
use crate::pace::Pace;
use crate::retry::History;
use crate::task::BYTES_PER_ARRAY;
use crate::transport::{Response, Transport};
use crate::{
    Answer, Cause, Endpoint, Failure, LookUp, MAX_INPUT_BYTES, NoAnswer, Task, reply, shortened,
};

/// [`Client::advance`] starts nothing new after this long, so that its caller can see a cancel.
const SLICE: Duration = Duration::from_millis(10);
const LOOK_UP_POLL: Duration = Duration::from_millis(2);
/// After a failure, how long the requests in flight have to bring answers that are being paid for.
const GRACE: Duration = Duration::from_secs(2);
/// The inputs that are tried before a rejection of them all is blamed on the request.
const MIN_BEGUN: usize = 8;
/// The inputs in a row that are blamed for rejections which give no known reason.
const MAX_BLAMED: usize = 8;
const MESSAGE_LENGTH: usize = 400;
/// The characters of an input that a message shows.
pub const SHOWN_INPUT_LENGTH: usize = 80;

/// How the call with this ticket ended.
pub type Outcome = (usize, Result<Answer, NoAnswer>);

/// What was sent, and what the endpoint will bill.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Usage {
    pub requests: u64,
    pub input_tokens: u64,
    pub output_tokens: u64,
}

struct Request {
    /// Its place in line. The oldest goes first, so that a dead endpoint is soon found out.
    number: usize,
    task: Rc<Task>,
    /// Tickets and inputs.
    calls: Vec<(usize, String)>,
    history: History,
    /// Its calls have been sent, though perhaps in another array.
    is_sent: bool,
}

struct Flight {
    request: Request,
    sent: Instant,
    deadline: Instant,
}

/// The connections to one endpoint, and the calls that are under way.
pub struct Client {
    endpoint: Endpoint,
    transport: Transport,
    name: Name,
    looking_up_since: Option<Instant>,
    pace: Pace,
    jitter: StdRng,
    fresh: VecDeque<Request>,
    flights: BTreeMap<usize, Flight>,
    /// With the time at which each may go again.
    retries: BTreeMap<usize, (Instant, Request)>,
    /// Rejected, perhaps not for their inputs. They wait for one of their kind to be accepted.
    doubtful: Vec<(Request, Failure)>,
    /// The kinds that were accepted, each with hashes of the inputs that were blamed since.
    accepted: HashMap<Discriminant<Task>, HashSet<u64>>,
    presumes_accepted: bool,
    numbered: usize,
    replies: u64,
    is_stopping: bool,
    failure: Option<Failure>,
    outcomes: Vec<Outcome>,
    sent: Vec<usize>,
    usage: Usage,
}

impl Client {
    pub fn new(endpoint: Endpoint, look_up: LookUp, seed: u64) -> io::Result<Self> {
        Ok(Self {
            transport: Transport::new(endpoint.concurrency)?,
            name: Name::new(endpoint.first_hop().clone(), look_up),
            looking_up_since: None,
            pace: Pace::new(&endpoint),
            jitter: StdRng::seed_from_u64(seed),
            fresh: VecDeque::new(),
            flights: BTreeMap::new(),
            retries: BTreeMap::new(),
            doubtful: Vec::new(),
            accepted: HashMap::new(),
            presumes_accepted: false,
            numbered: 0,
            replies: 0,
            is_stopping: false,
            failure: None,
            outcomes: Vec::new(),
            sent: Vec::new(),
            usage: Usage::default(),
            endpoint,
        })
    }

    pub fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    /// Queues a call. Nothing is sent until [`Self::advance`].
    pub fn submit(&mut self, ticket: usize, task: &Rc<Task>, input: String) {
        if input.len() > MAX_INPUT_BYTES {
            return self.outcomes.push((ticket, Err(NoAnswer::InputTooLarge)));
        }
        if self.is_idle() {
            self.pace.resume(Instant::now());
        }
        let has_room = |last: &&mut Request| {
            let bytes = || last.calls.iter().map(|call| call.1.len()).sum::<usize>();
            last.calls.len() < task.inputs_per_request()
                && last.task == *task
                && bytes() + input.len() <= BYTES_PER_ARRAY
        };
        match self.fresh.back_mut().filter(has_room) {
            Some(last) => last.calls.push((ticket, input)),
            None => {
                let request = self.request(task.clone(), vec![(ticket, input)]);
                self.fresh.push_back(request);
            }
        }
    }

    fn request(&mut self, task: Rc<Task>, calls: Vec<(usize, String)>) -> Request {
        self.numbered += 1;
        Request { number: self.numbered, task, calls, history: History::default(), is_sent: false }
    }

    /// Whether so few requests are queued that the window might not be refilled.
    pub fn wants_more(&self) -> bool {
        !self.is_stopping && self.fresh.len() + self.outcomes.len() <= self.endpoint.concurrency
    }

    /// Whether there is nothing more to wait for.
    pub fn is_idle(&self) -> bool {
        let has_queue =
            !(self.fresh.is_empty() && self.retries.is_empty() && self.doubtful.is_empty());
        self.flights.is_empty() && self.outcomes.is_empty() && (self.is_stopping || !has_queue)
    }

    /// Sends nothing more. The requests in flight still end as they will.
    pub fn stop(&mut self) {
        self.is_stopping = true;
    }

    /// Says that the endpoint has answered such requests before, which holds until [`Self::clear`].
    pub fn presume_accepted(&mut self) {
        if !std::mem::replace(&mut self.presumes_accepted, true) {
            take(&mut self.doubtful).into_iter().for_each(|own| self.blame_or_hold(own.0, own.1));
        }
    }

    /// Drops all calls, at once, and is ready for others. Gives the failure that stopped them, if one did.
    pub fn clear(&mut self) -> Option<Failure> {
        take(&mut self.flights).into_keys().for_each(|number| self.transport.abort(number));
        self.fresh.clear();
        self.retries.clear();
        self.doubtful.clear();
        self.outcomes.clear();
        self.sent.clear();
        self.presumes_accepted = false;
        (self.is_stopping, self.looking_up_since) = (false, None);
        self.failure.take().inspect(|_| self.pace.reset())
    }

    /// The tickets of the calls that were first sent since this was last called.
    pub fn take_sent(&mut self) -> Vec<usize> {
        take(&mut self.sent)
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping
    }

    /// What was used since this was last called.
    pub fn take_usage(&mut self) -> Usage {
        take(&mut self.usage)
    }

    /// [`Self::advance`] has nothing to do until the descriptor is readable or the time has passed.
    pub fn wait(&self) -> (RawFd, Duration) {
        let now = Instant::now();
        let sending = match self.looking_up_since {
            Some(_) => Some(now + LOOK_UP_POLL),
            None => self.next_sending(now),
        };
        let times = self.flights.values().map(|flight| flight.deadline).chain(sending);
        let waits = times.map(|time| time - now).chain(self.transport.patience());
        let wait = waits.min().filter(|_| self.outcomes.is_empty());
        (self.transport.descriptor(), wait.unwrap_or_default())
    }

    /// Reads replies and sends requests, without blocking. Gives the calls that have ended.
    pub fn advance(&mut self) -> Vec<Outcome> {
        for (number, response) in self.transport.advance(Instant::now() + SLICE) {
            self.end(number, response);
        }
        let now = Instant::now();
        let overdue = self.flights.iter().filter(|(_, flight)| flight.deadline <= now);
        for number in Vec::from_iter(overdue.map(|(&number, _)| number)) {
            self.transport.abort(number);
            let message = format!("No reply came in {} s.", self.endpoint.timeout.as_secs_f64());
            self.end(number, Err(Setback::Endpoint(Failure::new(Cause::TimedOut, message))));
        }
        // A caller that stops at a call with no answer must see it before more is spent.
        if self.outcomes.iter().all(|outcome| outcome.1.is_ok()) {
            self.refill(now + SLICE);
        }
        let is_stuck = self.flights.is_empty() && self.next_sending(now).is_none();
        if let Some((request, failure)) = self.doubtful.pop_if(|_| is_stuck && !self.is_stopping) {
            self.fail(&request, failure);
        }
        take(&mut self.outcomes)
    }

    /// Calls that wait to be tried again hold their places, which bounds what a failing endpoint gets.
    fn admits_fresh(&self) -> bool {
        let begun = self.flights.len() + self.retries.len() + self.doubtful.len();
        !self.fresh.is_empty() && begun < self.endpoint.concurrency.max(MIN_BEGUN)
    }

    /// When a request can go, unless that takes a reply.
    fn next_sending(&self, now: Instant) -> Option<Instant> {
        if self.is_stopping || self.flights.len() >= self.pace.window() {
            return None;
        }
        let due =
            self.retries.values().map(|retry| retry.0).chain(self.admits_fresh().then_some(now));
        Some(due.min()?).max(self.pace.next())
    }

    fn refill(&mut self, until: Instant) {
        loop {
            let now = Instant::now();
            if now >= until || self.next_sending(now).is_none_or(|time| time > now) {
                return;
            }
            let resolved = match self.name.poll() {
                Poll::Ready(resolved) => resolved,
                Poll::Pending
                    if now - *self.looking_up_since.get_or_insert(now) < self.endpoint.timeout =>
                {
                    return;
                }
                Poll::Pending => Err("The host's name could not be looked up in time.".to_owned()),
            };
            self.looking_up_since = None;
            let due = self.retries.extract_if(.., |_, retry| retry.0 <= now).next();
            let Some(mut request) =
                due.map(|(_, retry)| retry.1).or_else(|| self.fresh.pop_front())
            else {
                return;
            };
            request.history.tries += 1;
            self.pace.sent(now);
            let inputs = Vec::from_iter(request.calls.iter().map(|call| call.1.as_str()));
            let sent = resolved.and_then(|resolved| {
                (self.transport)
                    .send(
                        request.number,
                        &self.endpoint,
                        resolved.as_deref(),
                        &request.task,
                        &inputs,
                    )
                    .map_err(|error| error.to_string())
            });
            match sent {
                Ok(()) => {
                    self.usage.requests += 1;
                    if !std::mem::replace(&mut request.is_sent, true) {
                        self.sent.extend(request.calls.iter().map(|call| call.0));
                    }
                    let deadline = now + self.endpoint.timeout;
                    self.flights.insert(request.number, Flight { request, sent: now, deadline });
                }
                Err(message) => self.retry(request, Failure::new(Cause::Unreachable, message)),
            }
        }
    }

    fn end(&mut self, number: usize, response: Result<Response, Setback>) {
        let Some(Flight { request, sent, .. }) = self.flights.remove(&number) else { return };
        let answers = response.and_then(|response| {
            let reading = reply::read(&request.task, request.calls.len(), &response);
            let is_served = match &reading.answers {
                Ok(_) => true,
                Err(Setback::Input(reason)) => !matches!(reason, NoAnswer::Rejected(_)),
                Err(_) => false,
            };
            let guess = || if is_served { guessed_tokens(&request) } else { (0, 0) };
            let (input, output) = reading.tokens.unwrap_or_else(guess);
            self.usage.input_tokens = self.usage.input_tokens.saturating_add(input);
            self.usage.output_tokens = self.usage.output_tokens.saturating_add(output);
            if is_served {
                self.note_reply(&request.task, sent);
            }
            reading.answers
        });
        match answers {
            Ok(answers) => {
                let tickets = request.calls.iter().map(|call| call.0);
                self.outcomes.extend(tickets.zip(answers.into_iter().map(Ok)));
            }
            Err(Setback::Endpoint(failure)) => self.retry(request, failure),
            Err(_) if request.calls.len() > 1 => self.split(request),
            Err(Setback::Doubtful(failure)) => self.blame_or_hold(request, failure),
            Err(Setback::Input(reason)) => self.ask_again(request, reason),
        }
    }

    /// A rejection with no known reason is the input's doing only while others are accepted.
    fn blame_or_hold(&mut self, request: Request, failure: Failure) {
        let kind = discriminant(&*request.task);
        if self.presumes_accepted {
            self.accepted.entry(kind).or_default();
        }
        let input = self.accepted.hasher().hash_one(&request.calls[0].1);
        match self.accepted.get_mut(&kind) {
            Some(blamed) if blamed.len() < MAX_BLAMED || blamed.contains(&input) => {
                blamed.insert(input);
                self.give_up(&request, NoAnswer::Rejected(failure.message));
            }
            _ => self.doubtful.push((request, failure)),
        }
    }

    fn note_reply(&mut self, task: &Task, sent: Instant) {
        let (now, timeout) = (Instant::now(), self.endpoint.timeout);
        self.replies += 1;

        if now - sent > timeout {
            self.pace.failed()
        } else {
            self.pace.replied()
        }
        // An endpoint that serves one at a time has only now come to those behind this one, and
        // would go on working for them if they were dropped. Those sent together arrive in any order.
        let behind = self.flights.values_mut().filter(|flight| flight.sent + timeout / 10 >= sent);
        behind
            .filter(|_| self.failure.is_none())
            .for_each(|flight| flight.deadline = now + timeout);
        let kind = discriminant(task);
        self.accepted.entry(kind).or_default().clear();
        // One that was sent before a rejection shows that the request is good, but it may be the
        // last that the endpoint takes. Then those that follow are held in their turn.
        let cleared = self.doubtful.extract_if(.., |own| discriminant(&*own.0.task) == kind);
        for (request, failure) in Vec::from_iter(cleared) {
            self.give_up(&request, NoAnswer::Rejected(failure.message));
        }
    }

    /// Halves an array, to find the input that is at fault or a size that the endpoint takes.
    fn split(&mut self, mut request: Request) {
        let calls = request.calls.split_off(request.calls.len() / 2);
        let second = Request { is_sent: true, ..self.request(request.task.clone(), calls) };
        self.fresh.push_front(second);
        self.fresh.push_front(request);
    }

    fn ask_again(&mut self, mut request: Request, reason: NoAnswer) {
        let is_final = matches!(reason, NoAnswer::Rejected(_) | NoAnswer::ReplyTooLarge(_));
        if !is_final && request.history.retries_unusable() {
            self.retries.insert(request.number, (Instant::now(), request));
        } else {
            self.give_up(&request, reason);
        }
    }

    fn give_up(&mut self, request: &Request, mut reason: NoAnswer) {
        if let Some(words) = reason.words() {
            *words = self.fit_to_show(words);
        }
        self.outcomes.extend(request.calls.iter().map(|call| (call.0, Err(reason.clone()))));
    }

    fn retry(&mut self, mut request: Request, failure: Failure) {
        let history = &mut request.history;
        let Some(wait) = history.wait_after(&failure, self.replies, self.endpoint.backoff) else {
            return self.fail(&request, failure);
        };
        let now = Instant::now();
        match failure.cause {
            Cause::RateLimited => {
                self.pace
                    .limited(history.rate_limits > 1, failure.retry_after.map(|wait| now + wait));
            }
            _ => self.pace.failed(),
        }
        let due = now + wait.mul_f64(self.jitter.random_range(1.0..1.25));
        self.retries.insert(request.number, (due, request));
    }

    fn fail(&mut self, request: &Request, failure: Failure) {
        if self.failure.is_some() {
            return;
        }
        self.stop();
        let last = Instant::now() + GRACE;
        self.flights.values_mut().for_each(|flight| flight.deadline = flight.deadline.min(last));
        self.failure = Some(Failure {
            message: self.fit_to_show(&failure.message),
            input: shortened(&request.calls[0].1, SHOWN_INPUT_LENGTH),
            tries: request.history.tries,
            ..failure
        });
    }

    fn fit_to_show(&self, words: &str) -> String {
        // The last cut comes after the key is hidden, so that it cannot leave a part of one.
        let words = shortened(words, 4 * MESSAGE_LENGTH);
        let hidden = self.endpoint.key.as_ref().map(|key| key.hidden_in(&words));
        shortened(&hidden.unwrap_or(words), MESSAGE_LENGTH)
    }
}

/// For an endpoint that does not count.
fn guessed_tokens(request: &Request) -> (u64, u64) {
    let bytes: usize = request.calls.iter().map(|call| call.1.len()).sum();
    let (input, output) = request.task.expected_tokens(bytes as f64);
    (input.ceil() as u64, output as u64)
}
