//! Reading a store from its directory when it is opened.

use std::sync::Arc;

use arc_swap::ArcSwap;
use clewdb_protocol::{Error, ErrorKind, Range, Result};

use super::control::Control;
use super::disk::{Directory, FileName, Lock, LogNumber, SyncPoint};
use super::jobs::Jobs;
use super::manifest::{Manifest, Purpose};
use super::memtable::Memtable;
use super::output::TableMaker;
use super::read::{Published, View};
use super::shared::Shared;
use super::{Config, Keyspace, MetaRecords, SeqNo, Snapshot, wal};

/// Decides, from its `Meta` records, whether a store whose log has lost writes may open all the
/// same. If so it gives the key and value of one more such record, which notes the loss. That is
/// durable before the evidence of the loss is gone.
pub type OnLostWrites = fn(&MetaRecords) -> Option<(&'static [u8], Vec<u8>)>;

/// What the actors start from.
pub(super) struct Recovered {
    pub shared: Arc<Shared>,
    pub jobs: Arc<Jobs>,
    /// The oldest log that the manifest needs.
    pub first_log: Option<LogNumber>,
    pub next_log: LogNumber,
    /// The last write that is known to have been synced.
    pub durable: SeqNo,
}

/// Reads the store in a locked directory, or creates one. Blocks.
///
/// What the logs hold becomes the active memtable, with no log of its own. The writer then does as
/// after a failed log: it starts a new one, and takes writes once that memtable is flushed.
pub(super) fn recover(
    dir: Directory,
    lock: Lock,
    config: Config,
    on_lost_writes: OnLostWrites,
) -> Result<Recovered> {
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
    let tables = TableMaker::new(dir, config, manifest.next_table, &files);
    let (dir, active) = (&tables.dir, Arc::new(Memtable::new(tables.config.memtable_bytes())));
    let control = match Control::read(dir, &manifest) {
        Err(damage) if damage.kind() == ErrorKind::Corruption => {
            tables.cache.report_damage("the control file", &damage);
            None
        }
        read => read?,
    };
    let end = control.as_ref().map(|control| control.end);

    let (mut last_seq, mut damaged_logs) = (manifest.flushed.seq, Vec::new());
    let mut last_log = files.iter().fold(LogNumber(0), |last, name| match name {
        FileName::Log(number) => last.max(*number),
        _ => last,
    });
    if let Some(first) = manifest.first_log {
        let replayed = wal::replay(dir, first, last_seq, end, &active)?;
        (last_seq, damaged_logs) = (replayed.last_seq, replayed.damage);
    }
    if let Some(end) = end.filter(|_| !damaged_logs.is_empty()) {
        // No lost number is used again, so an open that comes before the flush finds the same gap.
        (last_seq, last_log) = (last_seq.max(end.durable), last_log.max(end.log));
    }
    let durable = end.map_or(SeqNo(0), |end| end.durable.min(last_seq));

    let trees = manifest.open_tables(&tables)?;
    for damage in trees.tables().filter_map(|(_, table)| table.damage()) {
        tables.cache.report_damage("a table", damage);
    }
    let view = View { active, frozen: Vec::new(), trees, flushed: manifest.flushed };
    let published = Published::new(view, last_seq);
    let lost_writes = damaged_logs.first().map(|(_, damage)| damage);
    let meta = recover_meta(&published, control, lost_writes, on_lost_writes)?;
    for (number, damage) in &damaged_logs {
        tables.cache.report_damage("the write-ahead log", damage);
        keep_original(dir, *number, &files)?;
    }
    manifest.discard_obsolete(dir)?;

    let (store_id, meta) = (manifest.store_id, ArcSwap::from_pointee(meta));
    let (health, wants_transactions) = (Arc::default(), manifest.allows_transactions.into());
    let shared = Arc::new(Shared { store_id, published, meta, tables, health, wants_transactions });
    let jobs = Jobs::new(lock, Arc::clone(&shared.health));
    let (first_log, next_log) = (manifest.first_log, last_log.next());
    Ok(Recovered { shared, jobs, first_log, next_log, durable })
}

/// Reads the `Meta` keyspace. If damage may have taken any of it, the control file's copy is written
/// over what is left, and without such a copy the store does not open.
fn recover_meta(
    published: &Arc<Published>,
    control: Option<Control>,
    lost_writes: Option<&Error>,
    on_lost_writes: OnLostWrites,
) -> Result<MetaRecords> {
    let cursor = Snapshot::take(published).readable_cursor(Keyspace::Meta, &Range::all());
    let (readable, view) = (MetaRecords::read(cursor)?, published.view.load());
    let in_tables = view.trees[Keyspace::Meta].tables().find_map(|(_, table)| table.damage());
    let Some(damage) = lost_writes.or(in_tables) else { return Ok(readable) };
    let refusal = || with_remedy(damage.clone());
    let mut meta = Arc::unwrap_or_clone(control.ok_or_else(refusal)?.meta);
    if lost_writes.is_some() {
        let (key, value) = on_lost_writes(&meta).ok_or_else(refusal)?;
        meta.set(key, Some(&value));
    }
    let seq = SeqNo(published.visible().0 + 1);
    meta.restore(&readable, &view.active, seq);
    published.reveal(seq);
    Ok(meta)
}

/// Gives a damaged log a second name, under which it outlives the flush of what was readable.
fn keep_original(dir: &Directory, number: LogNumber, files: &[FileName]) -> Result<()> {
    let (log, original) = (FileName::Log(number), FileName::DamagedLog(number));
    if !files.contains(&log) || dir.list()?.contains(&original) {
        return Ok(());
    }
    dir.duplicate(log, original)
}

fn with_remedy(error: Error) -> Error {
    if error.kind() != ErrorKind::Corruption {
        return error;
    }
    let remedy = "restore a backup, or keep what is readable with `clewdb salvage`";
    Error::new(error.kind(), format!("{error}; {remedy}"))
}
