//! Merkle trees over the replicated records, which show where two replicas differ without reading
//! their data.

mod descent;
pub(super) mod digest;
mod forest;
mod trees;

pub(super) use descent::Descent;
pub(super) use forest::Forest;
pub(super) use trees::{Trees, are_needed};
