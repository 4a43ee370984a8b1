//! The options of a model's server and of its user mappings. The validator checks them by reading them.

use std::ops::RangeInclusive;
use std::time::Duration;

use approx_model::{Address, Endpoint, Key, parse_request};
use pgrx::pg_sys::{self, Oid};

use super::messages;
use super::server::WRAPPER;
use crate::error::{Message, in_subtransaction};
use crate::pg::{self, Arguments, Value};

const SERVER_OPTIONS: [&str; 13] = [
    "url",
    "model",
    "concurrency",
    "requests_per_minute",
    "timeout",
    "input_price",
    "output_price",
    "request",
    "on_refusal",
    "remember",
    "key_header",
    "ca_certificate",
    "http_proxy",
];
const MAPPING_OPTIONS: [&str; 1] = ["api_key"];
const MAX_OPTION_BYTES: usize = 1 << 16;
const MAX_CONCURRENCY: usize = 512;

#[derive(Clone, Copy, PartialEq)]
pub enum Remember {
    Off,
    Seconds(f64),
    Always,
}

pub struct Options {
    pub endpoint: Endpoint,
    /// For a million tokens in, and for a million out. None if neither is given.
    pub prices: Option<[f64; 2]>,
    /// A row that gets no answer is NULL, and not an error.
    pub allows_no_answer: bool,
    pub remember: Remember,
}

struct Given<'a>(&'a pg::Options);

impl Given<'_> {
    /// `read` gives a sentence that says what is wrong.
    fn get<T, E: AsRef<str>>(
        &self,
        name: &str,
        read: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<Option<T>, Message> {
        let Some((_, text)) = self.0.iter().find(|option| option.0 == name) else {
            return Ok(None);
        };
        if text.len() > MAX_OPTION_BYTES {
            return Err(messages::bad_option(name, "It can have at most 64 kB."));
        }
        read(text).map(Some).map_err(|problem| messages::bad_option(name, problem.as_ref()))
    }

    fn number(
        &self,
        name: &str,
        range: RangeInclusive<f64>,
        what: &str,
    ) -> Result<Option<f64>, Message> {
        let problem = || format!("It must be {what} from {} to {}.", range.start(), range.end());
        self.get(name, |text| {
            text.trim().parse().ok().filter(|own| range.contains(own)).ok_or_else(problem)
        })
    }
}

fn require<T>(is_met: bool, value: T, problem: &'static str) -> Result<T, &'static str> {
    if is_met { Ok(value) } else { Err(problem) }
}

impl Options {
    pub fn read(server: &pg::Options, mapping: &pg::Options) -> Result<Self, Message> {
        let given = Given(server);
        let address = given.get("url", Address::parse)?;
        let model = given.get("model", |name| {
            require(!name.trim().is_empty(), name.to_owned(), "It cannot be empty.")
        })?;
        let usual = Endpoint::new(
            address.ok_or_else(|| messages::missing_option("url"))?,
            model.ok_or_else(|| messages::missing_option("model"))?,
        );
        let concurrency = given.get("concurrency", |text| {
            let count =
                text.trim().parse().ok().filter(|count| (1..=MAX_CONCURRENCY).contains(count));
            count.ok_or(format!("It must be a whole number from 1 to {MAX_CONCURRENCY}."))
        })?;
        let timeout = given.number("timeout", 0.001..=86_400.0, "a number of seconds")?;
        let endpoint = Endpoint {
            key: read_key(mapping)?,
            key_header: given.get("key_header", |name| {
                name.parse().or(Err("It must be the name of an HTTP header."))
            })?,
            request: given.get("request", parse_request)?.unwrap_or_default(),
            concurrency: concurrency.unwrap_or(usual.concurrency),
            requests_per_minute: given.number("requests_per_minute", 0.01..=1e9, "a number")?,
            timeout: timeout.map_or(usual.timeout, Duration::from_secs_f64),
            ca_certificate: given.get("ca_certificate", |text| {
                let is_pem =
                    text.contains("-----BEGIN CERTIFICATE-----") && !text.contains("PRIVATE KEY");
                require(
                    is_pem,
                    text.to_owned(),
                    "It must be the text of a certificate in PEM form, with no private key.",
                )
            })?,
            http_proxy: given.get("http_proxy", Address::parse)?,
            ..usual
        };
        let price = |name| given.number(name, 0.0..=1e12, "a number");
        let prices = [price("input_price")?, price("output_price")?];
        let on_refusal = given.get("on_refusal", |text| match text.to_lowercase().as_str() {
            "null" => Ok(true),
            other => require(other == "error", false, "It must be 'error' or 'null'."),
        })?;
        Ok(Self {
            endpoint,
            prices: prices[0].or(prices[1]).map(|_| prices.map(Option::unwrap_or_default)),
            allows_no_answer: on_refusal.unwrap_or(false),
            remember: given.get("remember", read_remember)?.unwrap_or(Remember::Always),
        })
    }
}

fn read_key(mapping: &pg::Options) -> Result<Option<Key>, Message> {
    Given(mapping).get("api_key", Key::parse)
}

const REMEMBER: &str = "It must be 'off', or an interval of up to 1000 years, such as '30 days'.";

fn read_remember(text: &str) -> Result<Remember, &'static str> {
    if text.eq_ignore_ascii_case("off") {
        return Ok(Remember::Off);
    }
    let days = pg::with_scratch(|arena| {
        text.is_ascii().then(|| arena.parsed(pg_sys::INTERVALOID, text).number())?
    });
    days.filter(|&days| days > 0.0 && days <= 366_000.0)
        .map(|days| Remember::Seconds(days * 86_400.0))
        .ok_or(REMEMBER)
}

fn check(options: &pg::Options, catalog: Oid) -> Result<(), Message> {
    let known: &[&str] = match catalog {
        pg_sys::ForeignServerRelationId => &SERVER_OPTIONS,
        pg_sys::UserMappingRelationId => &MAPPING_OPTIONS,
        pg_sys::ForeignDataWrapperRelationId => &[],
        _ => return Err(messages::no_tables()),
    };
    if let Some((name, _)) = options.iter().find(|option| !known.contains(&option.0.as_str())) {
        return Err(messages::unknown_option(name, known));
    }
    if catalog != pg_sys::ForeignServerRelationId {
        return read_key(options).map(drop);
    }
    // PostgreSQL lets a server's owner change its address without this right.
    if pg::find_wrapper(WRAPPER).is_some_and(|wrapper| !pg::may_use_wrapper(wrapper)) {
        return Err(messages::wrapper_denied());
    }
    Given(options).get("remember", |text| {
        in_subtransaction(|| read_remember(text)).unwrap_or(Err(REMEMBER))
    })?;
    Options::read(options, &pg::Options::new()).map(drop)
}

fn validate(arguments: Arguments) -> Value {
    let [options, catalog] = arguments.values();
    let split = |option: Value| {
        let mut parts = option.get::<&[u8]>()?.splitn(2, |&byte| byte == b'=');
        Some((
            pg::decode(parts.next()?).into_owned(),
            pg::to_unicode(parts.next().unwrap_or_default()),
        ))
    };
    // The statement may have a key in it.
    pg::with_statement_hidden(|| {
        let options = options.get::<Vec<Value>>().into_iter().flatten().filter_map(split).collect();
        check(&options, catalog.get().unwrap_or_default())
            .unwrap_or_else(|problem| problem.raise());
    });
    arguments.void()
}

pg::export!("approx_model_validator", validate);
