//! The QUIC transport.

mod config;
mod service;

pub use config::Config;
pub use service::{Service, SessionId};
