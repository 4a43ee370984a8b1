//! The window, and how it meets an endpoint's limits.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use approx_model::Endpoint;
use approx_server_tests::{self as mock, Reply};

use crate::run::{ask, at, notes, run};

#[test]
fn the_window_is_full_and_one_slow_reply_holds_up_nothing() {
    let mock = mock::Endpoint::start(|request| {
        request.usual_reply().after_ms(if request.number == 0 { 2000 } else { 30 })
    });
    let run = run(Endpoint { concurrency: 8, ..at(&mock.url()) }, ask(), &notes(80));
    let sent = mock.requests();
    assert_eq!((run.answered(), sent.len(), mock.most_at_once()), (80, 80, 8));
    assert!(sent[79].arrived - sent[0].arrived < Duration::from_millis(2000));
}

#[test]
fn a_pace_is_kept() {
    let mock = mock::Endpoint::usual(0);
    let run =
        run(Endpoint { requests_per_minute: Some(1200.0), ..at(&mock.url()) }, ask(), &notes(11));
    assert!(run.answered() == 11 && run.elapsed >= Duration::from_millis(500));
}

/// Two requests in each period, at a twentieth of a real second. Those that it refuses may count too.
#[test]
fn an_endpoint_that_allows_few_requests_gets_few() {
    for (counts_refusals, retry_after) in [(false, ""), (false, "0.05"), (true, "")] {
        let recent = Mutex::new(Vec::<Instant>::new());
        let mock = mock::Endpoint::start(move |request| {
            let mut recent = recent.lock().unwrap();
            recent.retain(|time| time.elapsed() < Duration::from_millis(50));
            let is_allowed = recent.len() < 2;
            recent.extend((is_allowed || counts_refusals).then(Instant::now));
            if is_allowed {
                request.usual_reply()
            } else {
                Reply::error(429, "", "").header("Retry-After", retry_after)
            }
        });
        let endpoint =
            Endpoint { concurrency: 64, backoff: Duration::from_micros(12_500), ..at(&mock.url()) };
        let run = run(endpoint, ask(), &notes(80));
        assert_eq!((run.answered(), run.failure), (80, None));
        assert!(mock.count() < 64 + 2 * 80, "{}", mock.count());
    }
}

#[test]
fn an_endpoint_that_refuses_a_second_request_gets_one_at_a_time() {
    let busy = Mutex::new(());
    let mock = mock::Endpoint::start(move |request| match busy.try_lock() {
        Ok(_turn) => {
            std::thread::sleep(Duration::from_millis(5));
            request.usual_reply()
        }
        Err(_) => Reply::error(503, "", "busy"),
    });
    let run = run(
        Endpoint { concurrency: 64, backoff: Duration::from_millis(20), ..at(&mock.url()) },
        ask(),
        &notes(100),
    );
    assert_eq!((run.answered(), run.failure), (100, None));
    assert!(mock.count() < 64 + 2 * 100, "{}", mock.count());
}

#[test]
fn waiting_in_an_endpoints_queue_is_no_timeout() {
    let turn = Mutex::new(());
    let mock = mock::Endpoint::start(move |request| {
        let _turn = turn.lock();
        std::thread::sleep(Duration::from_millis(25));
        request.usual_reply()
    });
    let endpoint =
        Endpoint { concurrency: 64, timeout: Duration::from_millis(800), ..at(&mock.url()) };
    assert_eq!((run(endpoint, ask(), &notes(64)).answered(), mock.count()), (64, 64));
}

#[test]
fn scattered_refusals_leave_the_window_open() {
    let mock = mock::Endpoint::start(|request| match request.number % 10 {
        0 => Reply::error(429, "", ""),
        _ => request.usual_reply().after_ms(20),
    });
    assert_eq!(run(at(&mock.url()), ask(), &notes(300)).answered(), 300);
    assert!(mock.requests()[250..].iter().any(|request| request.others_open >= 10));
}
