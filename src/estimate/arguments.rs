//! The arguments of `approx.estimate`, checked.

use std::time::Duration;

use approx_estimate::Method;
use pgrx::pg_sys;

use super::messages;
use crate::messages::{not_a_fraction, null_option, unknown_method};
use crate::pg::{self, FromValue, Value};

pub const METHODS: [(&str, Method); 3] =
    [("auto", Method::Auto), ("indexed", Method::Indexed), ("combined", Method::Combined)];

pub struct Arguments<'a> {
    pub query: &'a [u8],
    pub max_error: f64,
    pub confidence: f64,
    pub time_limit: Option<Duration>,
    pub method: Method,
    pub is_progressive: bool,
}

fn duration(days: f64) -> Duration {
    if days > 0.0 {
        Duration::from_secs_f64(days * f64::from(pg_sys::SECS_PER_DAY))
    } else {
        messages::invalid_time_limit().raise()
    }
}

fn given<'a, T: FromValue<'a>>(argument: Value<'a>, name: &str) -> T {
    argument.get().unwrap_or_else(|| null_option(name).raise())
}

impl<'a> Arguments<'a> {
    pub fn new(call: pg::Arguments<'a>) -> Self {
        let [query, max_error, confidence, time_limit, method, progressive] = call.values();
        let (max_error, confidence): (f64, f64) =
            (given(max_error, "max_error"), given(confidence, "confidence"));
        if !(0.0..=1.0).contains(&max_error) {
            not_a_fraction(
                "max_error",
                "between 0 and 1",
                max_error,
                "Give a share of the estimate, such as 0.01.",
            )
            .raise();
        }
        if !(confidence > 0.0 && confidence < 1.0) {
            not_a_fraction(
                "confidence",
                "above 0 and below 1",
                confidence,
                "Give a probability such as 0.95. For certainty, give max_error => 0.",
            )
            .raise();
        }
        let name: String = given(method, "method");
        let method = METHODS.iter().find(|method| method.0.eq_ignore_ascii_case(&name));
        Self {
            query: query.query_text("query"),
            max_error,
            confidence,
            time_limit: time_limit.number().map(duration),
            method: method.unwrap_or_else(|| unknown_method(&name, messages::METHODS).raise()).1,
            is_progressive: given(progressive, "progressive"),
        }
    }
}
