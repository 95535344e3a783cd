//! Keeps what a node holds in line with what it owns: it streams in the partitions that it gains,
//! erases those that it has lost, and replaces what a damaged table held.

mod cleanup;
mod inbound;
mod plan;
mod rebuild;
mod streamer;

use std::sync::Arc;

use super::membership::Membership;
use super::merkle::Trees;
use super::replica::Replica;
use super::transfer::Puller;
use crate::storage::Storage;
pub(super) use streamer::start;

/// The parts of a node that the streamer's jobs work with.
pub(super) struct Parts {
    pub(super) storage: Storage,
    pub(super) membership: Membership,
    pub(super) replica: Replica,
    pub(super) trees: Arc<Trees>,
    pub(super) puller: Arc<Puller>,
}
