//! Who is in the cluster and what each node owns: the cluster map, and how it changes.
//!
//! There is one sequence of maps. A node publishes a map only once it is on disk, so it never goes
//! back to an earlier one. [`Membership`] is how the rest of the node reads and changes it.

mod bootstrap;
mod catalog;
mod change;
mod config;
pub(super) mod consensus;
mod identity;
mod map;
mod membership;
mod owner;
mod placement;
mod recovery;
mod shared;
mod store;
#[cfg(test)]
mod tests;
mod wire;

pub use catalog::{Catalog, Collection};
pub use change::{ChangeId, MapChange};
pub use config::{Config, DEFAULT_REPLICAS};
pub use identity::Identity;
pub use map::{ClusterMap, Epoch, MAX_REPLICAS, Member, Owners};
pub use membership::Membership;
pub use placement::Ring;
pub use recovery::{Recovery, recover};
pub(super) use shared::Shared;
pub(super) use wire::Body;
