//! Keeps what a node holds in line with what it owns: it streams in the partitions that it gains,
//! erases those that it has lost, and replaces what a damaged table took.

mod intake;
mod mend;
mod plan;
mod streamer;
mod sweep;

pub(super) use streamer::start;
