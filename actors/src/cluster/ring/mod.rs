//! Who is in the cluster, what each node owns and who answers: the cluster map and the roster.
//!
//! These are plain values. `consensus` chooses each map, `swim` makes the roster, and `membership`
//! runs both and publishes the results.

mod catalog;
mod change;
mod checked;
mod map;
mod placement;
mod roster;
#[cfg(test)]
mod tests;

pub use catalog::{Catalog, Collection};
pub use change::{ChangeId, MapChange};
pub(super) use checked::{CheckedMap, check_level};
pub use map::{ClusterMap, Epoch, MAX_REPLICAS, Member, Owners};
pub use placement::Ring;
pub use roster::Roster;
