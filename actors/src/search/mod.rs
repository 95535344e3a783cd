//! Indexes derived from the documents on this node.

pub mod backlog;
mod collection;
mod config;
pub mod filter;
pub mod kernels;
pub mod record;
mod registry;
mod score;
mod stored;
pub mod text;

pub use backlog::Backlog;
pub use collection::{LocalCollection, RankRequest, Scorer};
pub use config::Config;
pub use record::{CollectionId, DocumentRef};
pub use registry::Search;
pub use score::Candidate;

/// BM25's statistics over some partitions.
#[derive(Clone, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct TextStats {}

impl TextStats {
    /// Adds the statistics of other partitions.
    pub fn merge(&mut self, _other: &Self) {}
}
