//! The command line.
//!
//! Results go to standard output, and logs and progress to standard error. The exit code is 0 for
//! success, 1 for a failure or a missing key, and 2 for a usage error.

mod actors;
mod bench;
mod cluster;
mod collection;
mod connection;
mod demo;
mod keys;
mod offline;
mod output;
mod search;
mod serve;
mod signals;
mod storage;
mod telemetry;
mod token;

use std::io::Write;
use std::process::ExitCode;

use clap::{Args, CommandFactory, Parser, Subcommand};
use clewdb_protocol::{Error, Result};
use connection::Connection;

use crate::files::{ExportArgs, ExportKeysArgs, ImportArgs, ImportKeysArgs, Stdout};

const USAGE_ERROR: u8 = 2;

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

/// ClewDB: ordered keys and searchable documents, on one node or a leaderless cluster
#[derive(Parser)]
#[command(name = "clewdb", version, max_term_width = 100)]
#[command(after_help = "Start with `clewdb demo`. Each command's --help has an example.")]
enum Command {
    /// Start three nodes, search them, kill an actor and a node, and check the answers
    #[command(after_help = "Example:\n  clewdb demo --keep")]
    Demo(demo::Demo),
    /// Run a node
    #[command(after_help = "Examples:\n  clewdb serve --name a\n  clewdb serve --name b --data b \
        --listen 127.0.0.1:7434 --seed 127.0.0.1:7433 --cluster-key clewdb-data/cluster.key")]
    Serve(serve::Serve),

    /// Set a key
    #[command(after_help = "Example:\n  clewdb put user:1 Ada --ttl 30d")]
    Put(Remote<keys::Put>),
    /// Print a key's value
    #[command(after_help = "Example:\n  clewdb get user:1")]
    Get(Remote<keys::Get>),
    /// Delete a key
    #[command(after_help = "Example:\n  clewdb delete user:1")]
    Delete(Remote<keys::Delete>),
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
    /// Make a new data directory from a backup
    #[command(after_help = "Example:\n  clewdb restore ./backup --data ./restored")]
    Restore(offline::Restore),
    /// Check every checksum of a stopped node or a backup, and name what is damaged
    #[command(after_help = "Example:\n  clewdb verify --data ./clewdb-data")]
    Verify(offline::Stopped),
    /// Keep what is readable of a stopped, damaged node, and report what is lost
    #[command(after_help = "Example:\n  clewdb salvage --data ./clewdb-data")]
    Salvage(offline::Stopped),

    /// Print a shell's completion script
    #[command(after_help = "Example:\n  source <(clewdb completions bash)")]
    Completions { shell: clap_complete::Shell },
}

/// Runs the program.
pub fn main() -> ExitCode {
    let command = Command::parse();
    if let Command::Serve(serve) = &command
        && let Err(error) = serve.check()
    {
        return fail(&error, ExitCode::from(USAGE_ERROR));
    }
    let runtime = match tokio::runtime::Builder::new_multi_thread().enable_all().build() {
        Ok(runtime) => runtime,
        Err(cause) => {
            return fail(&Error::unavailable(format!("cannot start: {cause}")), ExitCode::FAILURE);
        }
    };
    let outcome = runtime.block_on(command.run());
    // A thread may still be waiting on standard input.
    runtime.shutdown_background();
    outcome.map_or_else(|error| fail(&error, ExitCode::FAILURE), |()| ExitCode::SUCCESS)
}

fn fail(error: &Error, code: ExitCode) -> ExitCode {
    // With standard error gone too, the exit code is all that is left to tell.
    _ = writeln!(std::io::stderr(), "error: {}", output::printable(error.message()));
    code
}

impl Command {
    async fn run(self) -> Result<()> {
        macro_rules! remote {
            ($remote:ident . $($args:ident).+) => {
                $remote.connection.run(async |db, json| $remote.$($args).+.run(db, json).await).await
            };
        }
        match self {
            Self::Demo(demo) => demo.run().await,
            Self::Serve(serve) => serve.run().await,
            Self::Put(put) => remote!(put.args),
            Self::Get(get) => remote!(get.args),
            Self::Delete(delete) => remote!(delete.args),
            Self::Scan(scan) => remote!(scan.args),
            Self::ImportKeys(import) => remote!(import.args),
            Self::ExportKeys(export) => remote!(export.args),
            Self::Collection(collection) => remote!(collection.args.command),
            Self::Import(import) => remote!(import.args),
            Self::Export(export) => remote!(export.args),
            Self::Search(search) => remote!(search.args),
            Self::Cluster(cluster) => cluster.args.command.run(&cluster.connection).await,
            Self::Actors(actors) => remote!(actors.args),
            Self::Token(token) => remote!(token.args.command),
            Self::Storage(storage) => remote!(storage.args.command),
            Self::Bench(bench) => remote!(bench.args),
            Self::Backup(backup) => remote!(backup.args),
            Self::Restore(restore) => restore.run(),
            Self::Verify(stopped) => stopped.verify(),
            Self::Salvage(stopped) => stopped.salvage(),
            Self::Completions { shell } => {
                let (mut script, mut out) = (Vec::new(), Stdout::new());
                clap_complete::generate(shell, &mut Self::command(), "clewdb", &mut script);
                out.bytes(&script)?;
                out.flush()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_has_a_description_and_an_example() {
        fn check(command: &clap::Command) {
            for command in command.get_subcommands() {
                let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
                assert!(help.starts_with("Example") && command.get_about().is_some(), "{command}");
                check(command);
            }
        }
        Command::command().debug_assert();
        check(&Command::command());
    }
}
