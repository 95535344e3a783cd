//! The QUIC transport, for clients and between nodes.
//!
//! A [`link`] carries requests and replies over one connection, in both directions. A node's
//! [`Transport`] accepts connections, keeps one link to each peer, and gives each client a session.

mod authorized;
mod config;
pub(crate) mod dial;
mod frame;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
pub(crate) mod greeting;
pub(crate) mod link;
mod listener;
mod peers;
pub(crate) mod quic;
pub(crate) mod resolver;
mod rotation;
mod service;
mod session;
#[cfg(test)]
mod tests;
mod transport;

pub use config::Config;
#[cfg(any(test, feature = "testing"))]
pub use greeting::Greeting;
pub use service::{Service, SessionId};
pub use session::Session;
pub use transport::Transport;
