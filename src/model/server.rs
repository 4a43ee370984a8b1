//! A model, found by the name of its foreign server.

use super::messages;
use super::options::{Options, Remember};
use crate::error::Message;
use crate::pg::{self, ForeignServer, Timestamp};

pub const WRAPPER: &str = "approx_model";

pub struct Model {
    pub name: String,
    pub options: Options,
}

impl Model {
    /// With the current role's key, if that role may use it.
    pub fn find(name: &str) -> Result<Self, Message> {
        let server = ForeignServer::named(name).ok_or_else(|| messages::unknown_server(name))?;
        if pg::find_wrapper(WRAPPER) != Some(server.wrapper) {
            return Err(messages::not_a_model(name));
        }
        if !pg::may_use_server(server.id) {
            return Err(messages::server_denied(name));
        }
        let options = Options::read(&server.options, &server.mapping())?;
        Ok(Self { name: name.to_owned(), options })
    }

    /// All that its answers depend on, beside a call's arguments. This is a stored format.
    pub fn identity(&self) -> Vec<u8> {
        let endpoint = &self.options.endpoint;
        let mut identity =
            serde_json::json!([endpoint.address.of(""), endpoint.model, endpoint.request]);
        identity.sort_all_objects();
        identity.to_string().into_bytes()
    }

    /// The time of the oldest answer that may be used. None if answers are not remembered.
    pub fn oldest_answer(&self) -> Option<i64> {
        match self.options.remember {
            Remember::Off => None,
            Remember::Seconds(age) => Some(Timestamp::now().0.saturating_sub((age * 1e6) as i64)),
            Remember::Always => Some(i64::MIN),
        }
    }

    /// What some tokens in and out cost, if the server has prices.
    pub fn price(&self, input: f64, output: f64) -> Option<f64> {
        self.options.prices.map(|prices| (input * prices[0] + output * prices[1]) / 1e6)
    }
}
