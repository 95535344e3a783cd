//! ClewDB's data model, wire protocol and QUIC client.
//!
//! A program that only talks to a running cluster depends on this crate and compiles no engine.
//! [`Database`] holds the operations; a remote client and the embedded node of the `clewdb` crate
//! both dereference to it.

pub mod admin;
#[doc(hidden)]
pub mod backoff;
#[doc(hidden)]
pub mod blocking;
mod client;
mod database;
mod error;
pub mod limits;
mod model;

#[doc(hidden)]
pub mod codec;
#[doc(hidden)]
pub mod commit;
#[doc(hidden)]
pub mod completion;
#[doc(hidden)]
pub mod feature;
#[doc(hidden)]
pub mod json;
#[doc(hidden)]
pub mod memory;
#[doc(hidden)]
pub mod net;
#[doc(hidden)]
pub mod partition;
#[doc(hidden)]
pub mod peer;
#[doc(hidden)]
pub mod request;
#[doc(hidden)]
pub mod trust;
#[doc(hidden)]
pub mod turns;
#[doc(hidden)]
pub mod txn;
#[doc(hidden)]
pub mod validation;
#[doc(hidden)]
pub mod version;
#[doc(hidden)]
pub mod wire;

pub use bytes::Bytes;
#[cfg(any(test, feature = "testing"))]
#[doc(hidden)]
pub use client::connector;
pub use client::{Client, ToAddrs};
#[doc(hidden)]
pub use database::{Backend, require_runtime};
pub use database::{
    Blocking, BlockingClient, Collection, Database, Documents, Scan, Snapshot, Transaction,
};
pub use error::{Error, ErrorKind, Result};
pub use model::*;
