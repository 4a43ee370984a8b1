//! HTTP through libcurl's multi interface. All its sockets are behind one descriptor to wait on.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use curl::easy::{Easy2, Handler, List, WriteError};
use curl::multi::{Easy2Handle, Events, Multi};
use mio::unix::SourceFd;
use mio::{Interest, Poll, Registry, Token};

use crate::failure::Setback;
use crate::{Cause, Endpoint, Failure, NoAnswer, Task};

#[derive(Default)]
pub(crate) struct Response {
    pub status: u32,
    pub retry_after: Option<Duration>,
    pub body: Vec<u8>,
    max_bytes: usize,
}

impl Handler for Response {
    fn write(&mut self, data: &[u8]) -> Result<usize, WriteError> {
        if self.body.len() + data.len() > self.max_bytes {
            return Ok(0);
        }
        self.body.extend_from_slice(data);
        Ok(data.len())
    }

    fn header(&mut self, line: &[u8]) -> bool {
        let line = String::from_utf8_lossy(line);
        let Some((name, value)) = line.split_once(':') else { return true };
        let value = value.trim();
        let span = |unit: f64| Duration::try_from_secs_f64(value.parse::<f64>().ok()? * unit).ok();
        let until =
            || httpdate::parse_http_date(value).ok()?.duration_since(SystemTime::now()).ok();
        self.retry_after = match name.to_ascii_lowercase().as_str() {
            "retry-after-ms" => span(1e-3).or(self.retry_after),
            "retry-after" => self.retry_after.or_else(|| span(1.0)).or_else(until),
            _ => self.retry_after,
        };
        true
    }
}

/// The sockets that libcurl waits for.
struct Watched {
    registry: Registry,
    interests: HashMap<RawFd, Interest>,
}

impl Watched {
    /// If this fails, the socket's request times out.
    fn set(&mut self, socket: RawFd, interest: Option<Interest>) {
        let (source, token) = (&mut SourceFd(&socket), Token(socket as usize));
        if self.interests.remove(&socket).is_some() {
            self.registry.deregister(source).ok();
        }
        if let Some(interest) = interest {
            self.registry.register(source, token, interest).ok();
            self.interests.insert(socket, interest);
        }
    }
}

fn lock(watched: &Mutex<Watched>) -> MutexGuard<'_, Watched> {
    watched.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(crate) struct Transport {
    transfers: HashMap<usize, Easy2Handle<Response>>,
    multi: Multi,
    watched: Arc<Mutex<Watched>>,
    poll: Poll,
    /// The transfers that have not ended. One can end even as it is started.
    running: usize,
}

impl Transport {
    pub fn new(connections: usize) -> io::Result<Self> {
        let poll = Poll::new()?;
        let registry = poll.registry().try_clone()?;
        let watched = Arc::new(Mutex::new(Watched { registry, interests: HashMap::new() }));
        let (mut multi, shared) = (Multi::new(), watched.clone());
        multi.set_max_connects(connections)?;
        multi.socket_function(move |socket, wanted, _| {
            let interest = match (wanted.input(), wanted.output()) {
                (true, true) => Some(Interest::READABLE | Interest::WRITABLE),
                (true, false) => Some(Interest::READABLE),
                (false, true) => Some(Interest::WRITABLE),
                (false, false) => None,
            };
            lock(&shared).set(socket, interest);
        })?;
        Ok(Self { transfers: HashMap::new(), multi, watched, poll, running: 0 })
    }

    /// It is readable when there is something for [`Self::advance`] to do.
    pub fn descriptor(&self) -> RawFd {
        self.poll.as_raw_fd()
    }

    /// How soon libcurl has something to do in any case.
    pub fn patience(&self) -> Option<Duration> {
        match self.running < self.transfers.len() {
            true => Some(Duration::ZERO),
            false => self.multi.get_timeout().ok().flatten(),
        }
    }

    /// `resolved` is an entry for `CURLOPT_RESOLVE`.
    pub fn send(
        &mut self,
        id: usize,
        endpoint: &Endpoint,
        resolved: Option<&str>,
        task: &Task,
        inputs: &[&str],
    ) -> io::Result<()> {
        let mut easy =
            Easy2::new(Response { max_bytes: task.max_reply_bytes(), ..Response::default() });
        easy.url(&endpoint.address.of(task.operation()))?;
        easy.post_fields_copy(&task.body(endpoint, inputs))?;
        let usual = ["Content-Type: application/json", "Accept: application/json", "Expect:"];
        easy.http_headers(list(usual.into_iter().chain(endpoint.credentials().as_deref()))?)?;
        easy.useragent(concat!("pg_approx/", env!("CARGO_PKG_VERSION")))?;
        easy.accept_encoding("")?;
        easy.follow_location(false)?;
        easy.signal(false)?;
        easy.tcp_keepalive(true)?;
        easy.resolve(list(resolved)?)?;
        // The empty strings keep the process's environment from choosing a route for the key.
        easy.proxy(&endpoint.http_proxy.as_ref().map(|proxy| proxy.of("")).unwrap_or_default())?;
        easy.noproxy("")?;
        if let Some(certificate) = &endpoint.ca_certificate {
            easy.ssl_cainfo_blob(certificate.as_bytes())?;
        }
        let mut transfer = self.multi.add2(easy)?;
        transfer.set_token(id)?;
        self.transfers.insert(id, transfer);
        self.run_timers();
        Ok(())
    }

    fn run_timers(&mut self) {
        self.running = self.multi.timeout().unwrap_or(0) as usize;
    }

    pub fn abort(&mut self, id: usize) {
        if let Some(transfer) = self.transfers.remove(&id) {
            self.multi.remove2(transfer).ok();
        }
    }

    /// Serves the sockets that are ready, one at a time, since a TLS handshake can take tens of
    /// milliseconds. Gives the requests that have ended.
    pub fn advance(&mut self, until: Instant) -> Vec<(usize, Result<Response, Setback>)> {
        let mut ready = mio::Events::with_capacity(1);
        while self.poll.poll(&mut ready, Some(Duration::ZERO)).is_ok() {
            let Some(event) = ready.iter().next() else { break };
            let socket = event.token().0 as RawFd;
            // With no events named, libcurl finds them out.
            self.multi.action(socket, &Events::new()).ok();
            // mio reports only changes, and libcurl may have left something unread.
            let mut watched = lock(&self.watched);
            let interest = watched.interests.get(&socket).copied();
            watched.set(socket, interest);
            if Instant::now() >= until {
                break;
            }
        }
        self.run_timers();
        let mut ended = Vec::new();
        self.multi.messages(|message| {
            let found = message.token().ok().and_then(|id| self.transfers.get_key_value(&id));
            ended.extend(found.and_then(|(&id, own)| Some((id, message.result_for2(own)?))));
        });
        ended.into_iter().filter_map(|(id, result)| Some((id, self.finish(id, result)?))).collect()
    }

    fn finish(
        &mut self,
        id: usize,
        result: Result<(), curl::Error>,
    ) -> Option<Result<Response, Setback>> {
        let mut easy = self.multi.remove2(self.transfers.remove(&id)?).ok()?;
        let status = easy.response_code().unwrap_or(0);
        let response = Response { status, ..std::mem::take(easy.get_mut()) };
        Some(match result {
            Err(error) if error.is_write_error() && status == 200 => {
                Err(Setback::Input(NoAnswer::ReplyTooLarge(response.max_bytes)))
            }
            Err(error) if !error.is_write_error() => {
                let is_untrusted =
                    error.is_peer_failed_verification() || error.is_ssl_cacert_badfile();
                let cause = if is_untrusted { Cause::Untrusted } else { Cause::Unreachable };
                let message = error.extra_description().unwrap_or(error.description());
                Err(Setback::Endpoint(Failure::new(cause, message)))
            }
            _ => Ok(response),
        })
    }
}

fn list<'a>(lines: impl IntoIterator<Item = &'a str>) -> Result<List, curl::Error> {
    let mut list = List::new();
    lines.into_iter().try_for_each(|line| list.append(line))?;
    Ok(list)
}
