//! Committing an edit: first the manifest, then the view, and last the removal of what is obsolete.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use clewdb_protocol::{Error, Result};
use tokio_util::sync::CancellationToken;

use super::Manifest;
use crate::storage::disk::{FileName, LogNumber};
use crate::storage::jobs::JobGuard;
use crate::storage::levels::Trees;
use crate::storage::output::NewTables;
use crate::storage::read::{Frozen, View};
use crate::storage::record::HighWaterMark;
use crate::storage::shared::Shared;
use crate::storage::table::Table;
use crate::storage::wal::RecycledLog;
use crate::storage::{Keyspace, TableId};

/// The result of a flush or a compaction. Dropping it uncommitted removes its new tables.
pub(in crate::storage) struct Edit {
    pub flushed: Option<Frozen>,
    pub replacements: Vec<Replacement>,
    pub new_tables: NewTables,
    /// Comes last, so that the directory is still locked while the new tables are removed.
    _guard: JobGuard,
}

/// Tables that go, and tables that come into `level`. One that is moved is in both.
pub(in crate::storage) struct Replacement {
    pub keyspace: Keyspace,
    pub removed: Vec<TableId>,
    pub level: usize,
    pub added: Vec<Arc<Table>>,
}

impl Edit {
    /// An edit that changes nothing yet.
    pub fn new(new_tables: NewTables, guard: JobGuard) -> Self {
        Self { flushed: None, replacements: Vec::new(), new_tables, _guard: guard }
    }

    /// The trees after this edit, unless what it was made from has changed.
    fn apply(&self, view: &View) -> Option<Trees> {
        let log_of = |frozen: &Frozen| frozen.next_log;
        if self.flushed.as_ref().is_some_and(|f| Some(log_of(f)) != view.frozen.last().map(log_of))
        {
            return None;
        }
        let mut trees = view.trees.clone();
        for Replacement { keyspace, removed, level, added } in &self.replacements {
            let levels = &mut trees[*keyspace];
            if levels.tables().filter(|(_, t)| removed.contains(&t.info.id)).count() < removed.len()
            {
                return None;
            }
            levels.replace(removed, *level, added);
        }
        Some(trees)
    }
}

pub(in crate::storage) struct Catalog {
    shared: Arc<Shared>,
    recycled_log: RecycledLog,
    first_log: Option<LogNumber>,
    /// Tables that the manifest on disk may list, because a commit failed at its last step.
    maybe_listed: Vec<TableId>,
}

impl Catalog {
    pub fn new(
        shared: Arc<Shared>,
        recycled_log: RecycledLog,
        first_log: Option<LogNumber>,
    ) -> Self {
        Self { shared, recycled_log, first_log, maybe_listed: Vec::new() }
    }

    pub(super) fn commit(&mut self, mut edit: Edit, author: &CancellationToken) -> Result<()> {
        let shared = &*self.shared;
        let (dir, view) = (shared.dir(), shared.published.view.load_full());
        let trees = edit.apply(&view).filter(|_| !author.is_cancelled());
        let trees = trees.ok_or_else(|| Error::unavailable("a restart has overtaken this work"))?;
        let (first_log, flushed) = match &edit.flushed {
            Some(Frozen { memtable, last_seq, next_log, .. }) => {
                let high_water = HighWaterMark { seq: *last_seq, time: memtable.latest_time() };
                (Some(*next_log), view.flushed.joined(high_water))
            }
            None => (self.first_log, view.flushed),
        };
        let listed = Manifest::of(&trees, flushed, &shared.tables);
        let (store_id, allows_transactions) =
            (shared.store_id, shared.wants_transactions.load(SeqCst));
        let draft = Manifest { store_id, allows_transactions, first_log, ..listed }.prepare(dir)?;
        let listed_before = self.maybe_listed.len();
        self.maybe_listed.extend(edit.new_tables.keep());
        Manifest::install(draft, dir)?;
        self.maybe_listed.truncate(listed_before);

        let old_log = std::mem::replace(&mut self.first_log, first_log);
        let mut obsolete: Vec<_> = self.maybe_listed.drain(..).map(FileName::Table).collect();
        let meters = &shared.tables.meters;
        if let Some(frozen) = &edit.flushed {
            let mut logs = (old_log.unwrap_or(frozen.next_log).0..frozen.next_log.0).map(LogNumber);
            let recycled_log = if frozen.full { logs.next_back() } else { None };
            let unused_log = std::mem::replace(&mut *self.recycled_log.lock(), recycled_log);
            obsolete.extend(logs.chain(unused_log).map(FileName::Log));
            meters.flushes.add(u64::from(frozen.memtable.entries() > 0));
        } else {
            meters.compactions.add(edit.replacements.len() as u64);
        }
        shared.publish(|view| {
            view.frozen.truncate(view.frozen.len() - usize::from(edit.flushed.is_some()));
            (view.trees, view.flushed) = (trees.clone(), flushed);
        });

        // A reader that has one of these mapped keeps its space until it is done.
        for Replacement { removed, added, .. } in &edit.replacements {
            let gone = removed.iter().filter(|id| added.iter().all(|table| table.info.id != **id));
            obsolete.extend(gone.copied().map(FileName::Table));
        }
        obsolete.into_iter().for_each(|name| dir.discard(name));
        Ok(())
    }
}
