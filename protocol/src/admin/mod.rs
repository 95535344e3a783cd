//! Operating a cluster: membership, repair, actors, tokens and backups.
//!
//! Reports travel as JSON, so they can gain fields.

mod actors;
mod cluster;
mod operations;
mod repair;
mod request;
mod role;
mod scrub;
mod storage;

pub use actors::*;
pub use cluster::*;
pub use operations::Admin;
pub use repair::*;
#[doc(hidden)]
pub use request::AdminRequest;
pub use role::*;
pub use scrub::*;
pub use storage::*;
