//! The transport and the client, over loopback against mock nodes.

mod client;
mod memory;
mod mock;
mod overload;
mod peers;
mod rotation;
mod time;
mod tokens;
mod versions;
mod wire;
