//! Keeping what is readable of a damaged store.
//!
//! Nothing is changed until one new manifest changes everything, so an interrupted salvage can be
//! run again. The damaged files are kept in a directory of their own.

use clewdb_protocol::Result;
use clewdb_protocol::admin::SalvageReport;
use tokio_util::sync::CancellationToken;

use super::Verification;
use crate::storage::disk::{Directory, FileName, SyncPoint};
use crate::storage::levels::{LAST_LEVEL, LEVELS, Levels};
use crate::storage::manifest::Manifest;
use crate::storage::output::{CompactionIterator, GcPolicy, NewTables, Split};
use crate::storage::read::Source;
use crate::storage::table::OnDamage;
use crate::storage::{Keyspace, MetaRecords};

pub(in crate::storage) fn salvage_in(dir: &Directory) -> Result<SalvageReport> {
    let mut verification = Verification::take(dir)?;
    let mut report = SalvageReport::default();
    report.records = verification.report.records;
    if verification.damaged.is_empty() {
        return Ok(report);
    }
    let _lock = verification.lock.is_none().then(|| dir.lock()).transpose()?;
    // It holds only copies, so the store loses nothing and keeps its identity.
    if verification.damaged.iter().all(|name| *name == FileName::Control) {
        dir.discard(FileName::Control);
        return Ok(report);
    }
    // The collections' schemas are among these records, and no document is of use without them.
    if let Some(meta) = &verification.meta {
        verification.high_water.seq.0 += 1;
        meta.restore(&MetaRecords::default(), &verification.memtable, verification.high_water.seq);
    }
    let (mut new_tables, mut trees) =
        (NewTables::new(&verification.maker), verification.trees.clone());
    for keyspace in Keyspace::ALL {
        trees[keyspace] = salvaged_tree(&verification, keyspace, &mut new_tables)?;
    }
    let purpose = verification.manifest.purpose;
    let manifest =
        Manifest { purpose, ..Manifest::of(&trees, verification.high_water, &verification.maker) };

    let originals = dir.at(&dir.path().join(format!("damaged-{}", manifest.store_id)))?;
    originals.create()?;
    for &name in &verification.damaged {
        if let Ok(file) = dir.map(name) {
            dir.link_or_copy(name, &file, &originals)?;
        }
    }
    originals.sync(SyncPoint::TableName)?;
    dir.sync(SyncPoint::TableName)?;
    new_tables.keep();
    manifest.write(dir)?;
    manifest.discard_obsolete(dir)?;
    dir.discard(FileName::Control);

    report.records = trees.tables().map(|(_, table)| table.entries()).sum();
    report.lost = verification.report.damage;
    report.originals = Some(originals.path().display().to_string());
    Ok(report)
}

/// A tree with every readable record of the keyspace, those of the logs included.
fn salvaged_tree(
    verification: &Verification,
    keyspace: Keyspace,
    new_tables: &mut NewTables,
) -> Result<Levels> {
    let old = &verification.trees[keyspace];
    let logged = Vec::from_iter(verification.memtable.cursor(keyspace).map(Source::Memtable));
    let policy = GcPolicy::default();
    let mut write = |sources, split| {
        new_tables.write(
            CompactionIterator::new(keyspace, sources, &policy),
            split,
            &CancellationToken::new(),
        )
    };
    if verification.damaged.contains(&FileName::Manifest) {
        // The tables' order is lost, but each entry's sequence still tells which is the newest.
        let tables = old.runs().map(|run| Source::once(run, OnDamage::Skip));
        let mut tree = Levels::default();
        tree.replace(&[], LAST_LEVEL, &write(tables.chain(logged).collect(), Split::BySize)?);
        return Ok(tree);
    }
    let mut tree = old.clone();
    for level in 0..LEVELS {
        for (index, table) in old.0[level].iter().enumerate().filter(|(_, t)| t.damage().is_some())
        {
            let readable = Source::once(old.run(level, index..index + 1), OnDamage::Skip);
            tree.replace(&[table.info.id], level, &write(vec![readable], Split::Never)?);
        }
    }
    tree.replace(&[], 0, &write(logged, Split::Never)?);
    Ok(tree)
}
