//! The commands on a stopped node's directory: `restore`, `verify`, `salvage` and `cluster recover`.

use std::path::{Path, PathBuf};

use clap::Args;
use clewdb_actors::cluster::membership;
use clewdb_actors::storage::{self, Storage};
use clewdb_actors::supervision::Tree;
use clewdb_cli::DEFAULT_DATA;
use clewdb_cli::output::{self, printable};
use clewdb_protocol::admin::DamagedFile;
use clewdb_protocol::{Error, Result};
use indicatif::HumanBytes;

use crate::directory;

#[derive(Args)]
pub(super) struct Stopped {
    /// The node's data directory
    #[arg(long, value_name = "DIR", env = "CLEWDB_DATA", default_value = DEFAULT_DATA)]
    data: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Args)]
pub(super) struct Restore {
    /// A directory that `backup` wrote
    backup: PathBuf,
    #[command(flatten)]
    target: Stopped,
}

impl Restore {
    pub(super) fn run(self) -> Result<()> {
        let Stopped { data, json } = self.target;
        // An old cluster key or saved index must not be taken for part of the restored node.
        if data.read_dir().is_ok_and(|mut entries| entries.next().is_some()) {
            return Err(Error::invalid(format!(
                "{} is not empty; restore into a new or empty directory",
                data.display()
            )));
        }
        let report = storage::restore(&self.backup, &directory::storage(&data))?;
        let (files, size) = (report.files, HumanBytes(report.bytes));
        let text =
            format_args!("restored {files} files ({size}); served, they found a new cluster");
        output::report(json, &report, text)
    }
}

impl Stopped {
    /// A backup is the inside of a storage directory, so `--data` may name either.
    fn store(&self) -> PathBuf {
        let inside = directory::storage(&self.data);
        if inside.exists() { inside } else { self.data.clone() }
    }

    pub(super) fn verify(self) -> Result<()> {
        let report = storage::verify(&self.store())?;
        let (files, size, records) = (report.files, HumanBytes(report.bytes), report.records);
        let (damage, verdict) =
            (list(&report.damage), if report.damage.is_empty() { "sound" } else { "DAMAGED" });
        let text =
            format_args!("{damage}{verdict}: {files} files, {size}, {records} readable records");
        output::report(self.json, &report, text)?;
        report.damage.first().map_or(Ok(()), |first| {
            let remedy = "restore a backup, replace the node, or run `salvage`";
            Err(Error::new(
                clewdb_protocol::ErrorKind::Corruption,
                format!("{}; {remedy}", first.problem),
            ))
        })
    }

    pub(super) fn salvage(self) -> Result<()> {
        let report = storage::salvage(&self.store())?;
        if report.lost.is_empty() {
            return output::report(
                self.json,
                &report,
                "nothing is damaged, and nothing was changed",
            );
        }
        let mut text = format!(
            "{}kept {} records; those named above are lost, or back at an older value\n\
             served, this directory founds a new cluster",
            list(&report.lost),
            report.records
        );
        text.extend(
            report.originals.iter().map(|dir| format!("\nthe damaged originals are in {dir}")),
        );
        output::report(self.json, &report, text)
    }
}

/// A line for each damaged part.
fn list(damage: &[DamagedFile]) -> String {
    let line = |file: &DamagedFile| match (&file.keyspace, &file.first_key, &file.last_key) {
        (Some(keyspace), Some(first), Some(last)) => {
            format!("{} ({keyspace} from \"{first}\" to \"{last}\")", file.problem)
        }
        _ => file.problem.clone(),
    };
    damage.iter().map(|file| printable(line(file)) + "\n").collect()
}

pub(super) async fn recover(data: &Path, json: bool) -> Result<()> {
    let store = directory::storage(data);
    if !store.exists() {
        return Err(Error::not_found(format!("{} is not a node's data directory", data.display())));
    }
    let tree = Tree::start().await?;
    let storage = Storage::open(tree.root(), &store, storage::Config::default()).await?;
    let recovery = membership::recover(&storage).await?;
    tree.shutdown().await?;
    eprintln!("warning: {}", recovery.warning);
    let text = format_args!(
        "{} is now the only node of cluster {}",
        printable(&recovery.name),
        recovery.cluster
    );
    output::report(json, &recovery, text)
}
