//! A backup is a set of tables and a manifest that marks it as one. The manifest is written last, so
//! a copy that was cut short is never taken for a whole one. Before that, each table is read back from
//! where it was put, so neither is a copy that is damaged.

use clewdb_protocol::admin::BackupReport;
use clewdb_protocol::{Error, ErrorKind, Result};

use super::Verification;
use crate::storage::disk::{Directory, FileName, SyncPoint};
use crate::storage::levels::Trees;
use crate::storage::manifest::{Manifest, Purpose};
use crate::storage::scrub;
use crate::storage::shared::Shared;
use crate::storage::table::Table;

/// How much of a table is read back at a time.
const READ_BYTES: usize = 1 << 20;

/// Backs up what has been flushed.
pub(in crate::storage) fn back_up(shared: &Shared, target: &Directory) -> Result<BackupReport> {
    if target.is_ephemeral() {
        return Err(Error::invalid(format!(
            "{} is in a temporary directory that systemd's PrivateTmp removes when the node stops; \
             name a directory outside /tmp and /var/tmp",
            target.path().display()
        )));
    }
    let view = shared.published.view.load_full();
    let (trees, flushed) = (view.trees.clone(), view.flushed);
    drop(view);
    if let Some(damage) = trees.tables().find_map(|(_, table)| table.damage()) {
        return Err(damage.clone().about("no backup was made"));
    }
    let manifest =
        Manifest { purpose: Purpose::Backup, ..Manifest::of(&trees, flushed, &shared.tables) };
    let made = fill(target, &trees, &manifest, |table| {
        // The table's own file is read first, so that the node learns of its damage and mends it,
        // and so that a copy never touches a part of the mapping that the device cannot read.
        let mut next = Some(0);
        while let Some(first) = next {
            (_, next) = scrub::read(shared, table, first, READ_BYTES)?;
        }
        if let Some(damage) = table.damage() {
            return Err(damage.clone());
        }
        // A table that compaction has removed meanwhile cannot be linked, but is still mapped.
        shared.dir().link_or_copy(FileName::Table(table.info.id), &table.file, target)
    });
    made.map_err(|cause| match cause.kind() {
        ErrorKind::Corruption => cause.about("no backup was made"),
        _ => cause,
    })
}

pub(in crate::storage) fn restore_between(
    backup: &Directory,
    target: &Directory,
) -> Result<BackupReport> {
    let verification = Verification::take(backup)?;
    if let Some(damage) = verification.report.damage.first() {
        let message = format!("{}; use another backup, or salvage this one", damage.problem);
        return Err(Error::new(ErrorKind::Corruption, message));
    }
    // Tables are all that is copied. A backup that lost its manifest is salvaged without its mark.
    if verification.manifest.first_log.is_some() {
        return Err(Error::invalid(format!(
            "{} is a node's own storage and no backup; make one with `clewdb backup`",
            backup.path().display()
        )));
    }
    let manifest = Manifest::of(&verification.trees, verification.high_water, &verification.maker);
    // Copies, so that the node and its backup do not share disk blocks.
    fill(target, &verification.trees, &manifest, |table| {
        target.put(FileName::Table(table.info.id), &table.file).map(|()| false)
    })
}

/// Makes a store in `target`. `place` puts a table there, and says whether it linked it.
fn fill(
    target: &Directory,
    trees: &Trees,
    manifest: &Manifest,
    place: impl Fn(&Table) -> Result<bool>,
) -> Result<BackupReport> {
    let occupied = || {
        let target = target.path().display();
        Err(Error::invalid(format!("{target} is not empty; name a new or empty directory")))
    };
    if !target.is_empty()? {
        return occupied();
    }
    target.create()?;
    let _lock = target.lock()?;
    if !target.is_empty()? {
        return occupied();
    }
    let mut report = BackupReport::default();
    (report.files, report.bytes) = (1, manifest.encode().len() as u64);
    let mut copy = || {
        target.sync_path()?;
        for (_, table) in trees.tables() {
            report.linked += u64::from(place(table)?);
            check(table, target)?;
            report.files += 1;
            report.bytes += table.info.bytes;
        }
        target.sync(SyncPoint::TableName)?;
        manifest.write(target)?;
        Manifest::read(target).map(drop)
    };
    if let Err(cause) = copy() {
        target.list().unwrap_or_default().into_iter().for_each(|name| target.discard(name));
        return Err(cause);
    }
    Ok(report)
}

/// Fails with the first fault in the file that `table` has in `dir`.
fn check(table: &Table, dir: &Directory) -> Result<()> {
    let mut next = Some(0);
    while let Some(first) = next {
        let read = table.read_back(dir, first, READ_BYTES)?;
        if let Some((_, damage)) = read.faults.into_iter().next() {
            return Err(damage);
        }
        next = read.next;
    }
    Ok(())
}
