//! Where requests go, and with what credentials.

use std::time::Duration;

use http::{HeaderName, Uri};
use serde_json::{Map, Value};

pub const DEFAULT_CONCURRENCY: usize = 16;
const MAX_KEY_BYTES: usize = 16_384;
/// A run of this many of a key's characters gives a part of it away.
const TELLING_LENGTH: usize = 8;

#[derive(Clone, PartialEq)]
pub struct Endpoint {
    pub address: Address,
    pub model: String,
    pub key: Option<Key>,
    /// The header that carries the key, if not the one that the address suggests.
    pub key_header: Option<HeaderName>,
    /// Merged into each request's body.
    pub request: Map<String, Value>,
    pub concurrency: usize,
    pub requests_per_minute: Option<f64>,
    pub timeout: Duration,
    /// The wait before a first retry. Later ones are multiples of it.
    pub backoff: Duration,
    /// An authority to trust, as PEM.
    pub ca_certificate: Option<String>,
    pub http_proxy: Option<Address>,
}

impl Endpoint {
    pub fn new(address: Address, model: String) -> Self {
        Self {
            address,
            model,
            key: None,
            key_header: None,
            request: Map::new(),
            concurrency: DEFAULT_CONCURRENCY,
            requests_per_minute: None,
            timeout: Duration::from_secs(60),
            backoff: Duration::from_millis(250),
            ca_certificate: None,
            http_proxy: None,
        }
    }

    /// The line of a request's head that carries the key.
    pub(crate) fn credentials(&self) -> Option<String> {
        let Key(key) = self.key.as_ref()?;
        let usual = if self.address.is_azure() { "api-key" } else { "authorization" };
        Some(match self.key_header.as_ref().map_or(usual, HeaderName::as_str) {
            "authorization" => format!("Authorization: Bearer {key}"),
            header => format!("{header}: {key}"),
        })
    }

    /// The machine that connections are made to.
    pub(crate) fn first_hop(&self) -> &Address {
        self.http_proxy.as_ref().unwrap_or(&self.address)
    }
}

/// An API's base address.
#[derive(Clone, Debug, PartialEq)]
pub struct Address {
    /// The scheme, the host and any port.
    origin: String,
    pub(crate) host: String,
    pub(crate) port: u16,
    /// With no slash at its end.
    path: String,
    /// With its question mark, or empty.
    query: String,
}

impl Address {
    /// An error is a sentence that does not quote the text, which may hold a password.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        const FORM: &str = "It must be an address that starts with http:// or https://.";
        let uri: Uri = text.parse().map_err(|_| FORM)?;
        let (scheme, usual_port) = match uri.scheme_str() {
            Some("http") => ("http", 80),
            Some("https") => ("https", 443),
            _ => return Err(FORM),
        };
        let authority = uri.authority().ok_or(FORM)?.as_str().to_ascii_lowercase();
        if authority.contains('@') {
            return Err("It cannot hold a user or a password, since every role can read it.");
        }
        let host = uri.host().unwrap_or_default().to_ascii_lowercase();
        if host.is_empty() || text.contains('#') || !text.is_ascii() {
            return Err(FORM);
        }
        let port = match uri.port_u16() {
            None if authority == host => usual_port,
            Some(port @ 1..) => port,
            _ => return Err("Its port must be between 1 and 65535."),
        };
        // Providers show the address of an operation as often as the base.
        let path = uri.path().trim_end_matches('/');
        let base =
            ["/chat/completions", "/embeddings"].iter().find_map(|end| path.strip_suffix(end));
        Ok(Self {
            origin: format!("{scheme}://{authority}"),
            host,
            port,
            path: base.unwrap_or(path).to_owned(),
            query: uri.query().map(|query| format!("?{query}")).unwrap_or_default(),
        })
    }

    /// The address of an operation, such as `/embeddings`.
    pub fn of(&self, operation: &str) -> String {
        format!("{}{}{operation}{}", self.origin, self.path, self.query)
    }

    fn is_azure(&self) -> bool {
        self.host.ends_with(".azure.com")
            || self.query.split(['?', '&']).any(|pair| pair.starts_with("api-version="))
    }
}

/// An API key. It cannot be printed.
#[derive(Clone, PartialEq)]
pub struct Key(String);

impl Key {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let key = text.trim();
        let is_plain = key.bytes().all(|byte| byte == b' ' || byte.is_ascii_graphic());
        match is_plain && (1..=MAX_KEY_BYTES).contains(&key.len()) {
            true => Ok(Self(key.to_owned())),
            false => Err("It must be one line of ASCII, of 1 to 16384 characters."),
        }
    }

    /// Text from an endpoint, less any word that repeats the key, or a part of it, or masks it.
    pub(crate) fn hidden_in(&self, text: &str) -> String {
        let key = self.0.as_str();
        let tells = |word: &str| {
            let mut runs = word.as_bytes().windows(TELLING_LENGTH);
            word.trim_matches('*').contains("***")
                || runs.any(|run| str::from_utf8(run).is_ok_and(|run| key.contains(run)))
        };
        let text = text.replace(key, "[key]");
        Vec::from_iter(text.split(' ').map(|word| if tells(word) { "[key]" } else { word }))
            .join(" ")
    }
}

/// The JSON that is merged into each request's body.
pub fn parse_request(text: &str) -> Result<Map<String, Value>, String> {
    let request: Map<String, Value> = serde_json::from_str(text)
        .map_err(|error| format!("It must be a JSON object: {error}."))?;
    let is_set =
        |name: &str| request.get(name).is_some_and(|value| name != "stream" || *value != false);
    match ["model", "messages", "input", "stream"].into_iter().find(|name| is_set(name)) {
        Some(name) => Err(format!("It cannot set \"{name}\".")),
        None => Ok(request),
    }
}
