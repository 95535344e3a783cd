//! A transaction in one JSON message, as `POST /txn` and the `txn` command take it.

mod parse;
mod reply;

pub use parse::Txn;
pub(crate) use reply::{Found, render};
