//! The commands that talk to running nodes, and so need no engine.
//!
//! The `clewdb` crate adds `serve` and the commands on a stopped node's directory, and builds the
//! program. Futures leave this crate boxed, so that their code is compiled here, beside the engine.

mod actors;
mod bench;
mod cluster;
mod collection;
mod connection;
mod demo;
mod keys;
pub mod output;
mod search;
mod signals;
mod storage;
mod token;
mod txn;

use std::path::Path;

use clap::{Args, Subcommand};
use clewdb_files::{ExportArgs, ExportKeysArgs, ImportArgs, ImportKeysArgs};
use clewdb_protocol::Result;
use connection::Connection;
pub use connection::{DEFAULT_ADDR, DEFAULT_DATA};
pub use demo::Demo;
use futures_util::future::LocalBoxFuture;
pub use signals::{Hangup, Stop};

/// Runs `cluster recover`, which needs the engine, on a data directory. The flag asks for JSON.
pub type Recover = fn(&Path, bool) -> LocalBoxFuture<'_, Result<()>>;

/// A client command's own arguments, and those of its connection.
#[derive(Args)]
struct Remote<T: Args> {
    #[command(flatten)]
    args: T,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Args)]
struct Nested<T: Subcommand> {
    #[command(subcommand)]
    command: T,
}

/// A command that connects to a cluster.
#[derive(Subcommand)]
#[expect(private_interfaces, reason = "other crates only parse and run a command")]
pub enum Command {
    /// Set a key
    #[command(after_help = "Examples:\n  clewdb put user:1 Ada --ttl 30d\n  \
        clewdb put email:ada 7 --if-absent")]
    Put(Remote<keys::Put>),
    /// Print a key's value
    #[command(after_help = "Example:\n  clewdb get user:1")]
    Get(Remote<keys::Get>),
    /// Delete a key
    #[command(after_help = "Example:\n  clewdb delete user:1")]
    Delete(Remote<keys::Delete>),
    /// Set when a key expires, and keep its value
    #[command(after_help = "Example:\n  clewdb expire session:7 15m")]
    Expire(Remote<keys::Expire>),
    /// Check, get, put and delete keys and documents at one instant
    #[command(after_help = r#"Example:
  clewdb txn '{"check": [{"key": "b", "version": null}], "get": [{"key": "a"}],
               "put": [{"key": "b", "value": "1"}], "delete": [{"key": "a"}]}'"#)]
    Txn(Remote<txn::Txn>),
    /// List keys and values in key order
    #[command(after_help = "Example:\n  clewdb scan --prefix user: --limit 10")]
    Scan(Remote<keys::Scan>),
    /// Load keys and values from a file
    #[command(after_help = "Example:\n  clewdb import-keys keys.jsonl")]
    ImportKeys(Remote<ImportKeysArgs>),
    /// Print keys and values as JSON Lines that import-keys reads back
    #[command(after_help = "Example:\n  clewdb export-keys > keys.jsonl")]
    ExportKeys(Remote<ExportKeysArgs>),

    /// Create, list, show, index and drop collections
    #[command(after_help = "Example:\n  clewdb collection list")]
    Collection(Remote<Nested<collection::Command>>),
    /// Load documents from a file, creating the collection if needed
    #[command(
        after_help = "Example:\n  clewdb import papers papers.jsonl --vectors papers.npy --text title"
    )]
    Import(Remote<ImportArgs>),
    /// Print a collection as JSON Lines that import reads back
    #[command(after_help = "Example:\n  clewdb export papers > papers.jsonl")]
    Export(Remote<ExportArgs>),
    /// Search by words (BM25), by a vector (nearest neighbours), or by both
    #[command(
        after_help = "Example:\n  clewdb search papers 'log storage' --vector '[0.9, 0.1]' -k 5"
    )]
    Search(Remote<search::Search>),

    /// Show, grow, shrink and repair the cluster
    #[command(after_help = "Example:\n  clewdb cluster status")]
    Cluster(Remote<Nested<cluster::Command>>),
    /// Show a node's supervision tree, or kill one of its actors
    #[command(after_help = "Example:\n  clewdb actors --json")]
    Actors(Remote<actors::Actors>),
    /// Issue and revoke access tokens
    #[command(after_help = "Example:\n  clewdb token create --role read --expires 30d")]
    Token(Remote<Nested<token::Command>>),
    /// Show or compact a node's LSM tree
    #[command(after_help = "Example:\n  clewdb storage status")]
    Storage(Remote<Nested<storage::Command>>),

    /// Measure a cluster under a YCSB-style load, on keys of its own that it deletes afterwards
    #[command(after_help = "Examples:\n  clewdb bench --workload b --duration 5s\n  \
        clewdb bench --rate 2000")]
    Bench(Remote<bench::Bench>),

    /// Write a consistent backup of a running node, on the node's own machine
    #[command(after_help = "Example:\n  clewdb backup ./backup")]
    Backup(Remote<storage::Backup>),
}

impl Command {
    /// Connects, runs the command and prints its result.
    pub fn run(self, recover: Recover) -> LocalBoxFuture<'static, Result<()>> {
        Box::pin(self.dispatch(recover))
    }

    async fn dispatch(self, recover: Recover) -> Result<()> {
        macro_rules! remote {
            ($remote:ident . $($args:ident).+) => {
                $remote.connection.run(async |db, json| $remote.$($args).+.run(db, json).await).await
            };
        }
        match self {
            Self::Put(put) => remote!(put.args),
            Self::Get(get) => remote!(get.args),
            Self::Delete(delete) => remote!(delete.args),
            Self::Expire(expire) => remote!(expire.args),
            Self::Txn(txn) => remote!(txn.args),
            Self::Scan(scan) => remote!(scan.args),
            Self::ImportKeys(import) => remote!(import.args),
            Self::ExportKeys(export) => remote!(export.args),
            Self::Collection(collection) => remote!(collection.args.command),
            Self::Import(import) => remote!(import.args),
            Self::Export(export) => remote!(export.args),
            Self::Search(search) => remote!(search.args),
            Self::Cluster(cluster) => cluster.args.command.run(&cluster.connection, recover).await,
            Self::Actors(actors) => remote!(actors.args),
            Self::Token(token) => remote!(token.args.command),
            Self::Storage(storage) => remote!(storage.args.command),
            Self::Bench(bench) => remote!(bench.args),
            Self::Backup(backup) => remote!(backup.args),
        }
    }
}
