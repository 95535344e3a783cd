//! Reading a store from its directory when it is opened.

use std::sync::Arc;

use clewdb_protocol::{Error, ErrorKind, Result};

use super::Config;
use super::disk::{Directory, FileName, Lock, LogNumber, SyncPoint};
use super::jobs::Jobs;
use super::manifest::{Manifest, Purpose};
use super::memtable::Memtable;
use super::output::TableMaker;
use super::read::{Published, View};
use super::shared::Shared;
use super::wal;

/// What the actors start from.
pub(super) struct Recovered {
    pub shared: Arc<Shared>,
    pub jobs: Arc<Jobs>,
    /// The oldest log that the manifest needs.
    pub first_log: Option<LogNumber>,
    pub next_log: LogNumber,
}

/// Reads the store in a locked directory, or creates one. Blocks.
///
/// What the logs hold becomes the active memtable, with no log of its own. The writer then does as
/// after a failed log: it starts a new one, and takes writes once that memtable is flushed.
pub(super) fn recover(dir: Directory, lock: Lock, config: Config) -> Result<Recovered> {
    let files = dir.list()?;
    if files.is_empty() {
        dir.sync_path()?;
        Manifest::empty().write(&dir)?;
    } else {
        dir.sync(SyncPoint::Recovery)?;
    }
    let manifest = Manifest::read(&dir).map_err(with_remedy)?;
    if manifest.purpose == Purpose::Backup {
        return Err(Error::invalid(format!(
            "{} is a backup; restore it into a data directory, and open that",
            dir.path().display()
        )));
    }

    let active = Memtable::new(config.memtable_bytes());
    let mut last_seq = manifest.flushed.seq;
    if let Some(first) = manifest.first_log {
        let replayed = wal::replay(&dir, first, last_seq, &active)?;
        if let Some((_, damage)) = replayed.damage.into_iter().next() {
            return Err(with_remedy(damage));
        }
        last_seq = replayed.last_seq;
    }
    let tables = TableMaker::new(dir, config, manifest.next_table, &files);
    let trees = manifest.open_tables(&tables)?;
    for damage in trees.tables().filter_map(|(_, table)| table.damage()) {
        tracing::error!(cause = ?damage.message(), "a table is damaged");
    }
    manifest.discard_obsolete(&tables.dir)?;

    let last_log = files.iter().fold(LogNumber(0), |last, name| match name {
        FileName::Log(number) => last.max(*number),
        _ => last,
    });
    let view =
        View { active: Arc::new(active), frozen: Vec::new(), trees, flushed: manifest.flushed };
    let (store_id, published) = (manifest.store_id, Published::new(view, last_seq));
    let shared = Arc::new(Shared { store_id, published, tables, health: Arc::default() });
    let jobs = Jobs::new(lock, Arc::clone(&shared.health));
    Ok(Recovered { shared, jobs, first_log: manifest.first_log, next_log: last_log.next() })
}

fn with_remedy(error: Error) -> Error {
    if error.kind() != ErrorKind::Corruption {
        return error;
    }
    let remedy = "restore a backup, or keep what is readable with `clewdb salvage`";
    Error::new(error.kind(), format!("{error}; {remedy}"))
}
