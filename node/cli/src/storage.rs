//! `storage` and `backup`: a running node's own LSM tree.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use clewdb_protocol::admin::StorageStatus;
use clewdb_protocol::{Database, Error, Result};
use indicatif::HumanBytes;

use super::output::{self, printable};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Show memory, levels, failures and damage
    #[command(after_help = "Example:\n  clewdb storage status --json")]
    Status,
    /// Flush and compact everything now
    #[command(after_help = "Example:\n  clewdb storage compact")]
    Compact,
}

impl Command {
    pub(super) async fn run(self, db: &Database, json: bool) -> Result<()> {
        if let Self::Compact = self {
            db.admin().compact().await?;
        }
        let status = db.admin().storage().await?;
        output::report(json, &status, describe(&status))
    }
}

fn describe(status: &StorageStatus) -> String {
    let rows = status.levels.iter().map(|level| {
        let [tables, records, tombstones] =
            [level.tables, level.records, level.tombstones].map(|n| n.to_string());
        let size = HumanBytes(level.bytes).to_string();
        [level.keyspace.clone(), level.level.to_string(), tables, size, records, tombstones]
    });
    let [memtables, cache, budget] =
        [status.memtable_bytes, status.cache_bytes, status.memory_budget_bytes].map(HumanBytes);
    let mut lines = vec![
        format!(
            "memtables {memtables} and cache {cache} of {budget}; {} open snapshots",
            status.snapshots
        ),
        output::table(["KEYSPACE", "LEVEL", "TABLES", "SIZE", "RECORDS", "TOMBSTONES"], rows),
    ];
    lines.extend(
        status.failures.iter().chain(status.damage.iter().map(|file| &file.problem)).map(printable),
    );
    lines.join("\n")
}

#[derive(Args)]
pub(super) struct Backup {
    /// A directory that does not exist yet, or is empty
    dir: PathBuf,
}

impl Backup {
    pub(super) async fn run(self, db: &Database, json: bool) -> Result<()> {
        // The node's working directory is not this one.
        let dir = std::path::absolute(&self.dir)
            .map_err(|cause| Error::io("resolve", &self.dir, &cause))?;
        let report = db.admin().backup(&dir).await?;
        let (files, size, linked) = (report.files, HumanBytes(report.bytes), report.linked);
        let text = format_args!(
            "backed up {files} files ({size}, {linked} as hard links) to {}",
            dir.display()
        );
        output::report(json, &report, text)
    }
}
