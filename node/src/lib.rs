//! ClewDB: ordered keys and searchable documents, in one process or on a leaderless cluster.
//!
//! An embedded [`Node`] and a remote [`Client`] both dereference to [`Database`], which has the
//! operations. A program without tokio uses [`BlockingNode`] or [`BlockingClient`].
//!
//! ```
//! use clewdb::{Document, Metric, Node, Query, Schema};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let directory = tempfile::tempdir()?;
//! let db = Node::open(directory.path()).await?;
//! db.put("user:1", "Ada").await?;
//! assert_eq!(db.get("user:1").await?.unwrap(), "Ada");
//!
//! let schema = Schema::new().vector(2, Metric::Cosine).text("title");
//! let papers = db.create_collection("papers", schema).await?;
//! papers.upsert([Document::new("p1").vector([0.9, 0.1]).field("title", "LSM trees")]).await?;
//! let hits = papers.search(Query::new().text("tree").vector([1.0, 0.0])).await?;
//! assert_eq!(hits[0].id, "p1".into());
//! db.shutdown().await?;
//! # Ok(())
//! # }
//! ```
//!
//! The features `cli`, `http` and `parquet` are on by default. Embedding needs none of them.

mod blocking;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
mod config;
mod descriptors;
mod directory;
#[doc(hidden)]
pub mod edge;
#[cfg(feature = "http")]
mod http;
mod metric_help;
mod node;
mod service;
#[cfg(feature = "testing")]
#[doc(hidden)]
pub mod simulated;
mod startup;

pub use blocking::BlockingNode;
pub use clewdb_protocol::{
    AliasChange, Batch, Blocking, BlockingClient, Bytes, Client, Collection, CollectionInfo,
    Condition, Consistency, Contribution, Database, DocId, Document, Documents, Durability, Entry,
    Error, ErrorKind, FailedCondition, FieldKind, Filter, Fusion, Hit, IntoVector, Language,
    Metric, Mmr, Order, Patch, Payload, Quantization, Query, Range, RecordVersion, Result, Scan,
    Schema, Selector, Snapshot, TextSpec, ToAddrs, Transaction, VectorSpec, Vectors, Versioned,
    admin, limits,
};
pub use config::Config;
pub use node::Node;
