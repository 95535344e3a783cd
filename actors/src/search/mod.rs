//! Indexes derived from the documents on this node.
//!
//! The records in storage are the truth. A storage observer notes each changed id in the
//! [`Backlog`] of a collection's two index actors, which absorb the changes in the background. A
//! search combines an index's published view with the records of the ids that it lacks, so it
//! reflects every acknowledged write whatever state the actors are in.

pub mod backlog;
mod collection;
mod config;
mod containment;
pub mod filter;
mod hnsw;
mod index;
mod janitor;
pub mod kernels;
mod memory;
mod meters;
mod nearest;
mod node;
mod parallel;
mod quantization;
pub mod record;
mod region;
mod registry;
mod scope;
mod score;
mod stored;
#[cfg(test)]
mod tests;
pub mod text;

pub use backlog::Backlog;
pub use collection::{LocalCollection, RankRequest, Scorer, Sizes};
pub use config::Config;
pub use containment::SetAside;
#[cfg(any(test, fuzzing))]
pub use index::fuzz;
pub use memory::IndexMemory;
pub use record::{CollectionId, DocumentRef};
pub use registry::Search;
pub use score::Candidate;
pub use text::TextStats;
