//! `approx.ask` and its kin: models as foreign servers, and calls to them from a backend. The
//! protocol and its retries are in `approx_model`.

mod call;
mod connections;
mod functions;
mod messages;
mod options;
mod server;
mod window;

pub use call::Function;
pub use messages::{not_registrable, unanswered};
pub use server::Model;
pub use window::Window;
