//! The transport and the client, over loopback against mock nodes.

mod client;
mod memory;
pub(super) mod mock;
mod names;
mod overload;
mod peers;
mod rotation;
mod time;
mod tokens;
mod versions;
mod wire;
