//! Committing an edit: first the manifest, then the view, and last the removal of what is obsolete.

use std::sync::Arc;

use clewdb_protocol::{Error, Result};
use tokio_util::sync::CancellationToken;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::Manifest;
use crate::storage::compaction::NewTables;
use crate::storage::disk::FileName;
use crate::storage::engine::Engine;
use crate::storage::levels::Trees;
use crate::storage::read::{Frozen, View};
use crate::storage::record::Reach;
use crate::storage::table::Table;
use crate::storage::wal::LogNumber;
use crate::storage::{Keyspace, TableId};

/// The result of a flush or a compaction. Dropping it uncommitted removes its new tables.
pub(in crate::storage) struct Edit {
    pub flushed: Option<Frozen>,
    pub replacements: Vec<Replacement>,
    pub new_tables: NewTables,
    /// Keep the directory locked until then.
    _job: (TaskTrackerToken, Arc<Engine>),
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
    pub fn new(engine: &Arc<Engine>) -> Self {
        let new_tables = NewTables::new(&engine.shared.tables);
        let job = (engine.jobs.token(), Arc::clone(engine));
        Self { flushed: None, replacements: Vec::new(), new_tables, _job: job }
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
    first_log: Option<LogNumber>,
    /// Tables that the manifest on disk may list, because a commit failed at its last step.
    doubtful: Vec<TableId>,
}

impl Catalog {
    pub fn new(first_log: Option<LogNumber>) -> Self {
        Self { first_log, doubtful: Vec::new() }
    }

    /// Waits for a commit that is past its fence. After that, no ended generation commits anything.
    pub async fn wait_for_commit(engine: &Arc<Engine>) -> Result<()> {
        engine.run(|engine| Ok(engine.catalog.lock().first_log)).await.map(drop)
    }

    pub(super) fn commit(
        &mut self,
        engine: &Engine,
        mut edit: Edit,
        author: &CancellationToken,
    ) -> Result<()> {
        let (dir, view) = (engine.dir(), engine.shared.published.view.load_full());
        let trees = edit.apply(&view).filter(|_| !author.is_cancelled());
        let trees = trees.ok_or_else(|| Error::unavailable("a restart has overtaken this work"))?;
        let (first_log, flushed) = match &edit.flushed {
            Some(Frozen { memtable, last_seq, next_log, .. }) => {
                let reach = Reach { seq: *last_seq, time: memtable.latest_time() };
                (Some(*next_log), view.flushed.joined(reach))
            }
            None => (self.first_log, view.flushed),
        };
        let listed = Manifest::of(&trees, flushed, &engine.shared.tables);
        let draft =
            Manifest { store_id: engine.shared.store_id, first_log, ..listed }.prepare(dir)?;
        let doubts_before = self.doubtful.len();
        self.doubtful.extend(edit.new_tables.keep());
        Manifest::install(draft, dir)?;
        self.doubtful.truncate(doubts_before);

        let old_log = std::mem::replace(&mut self.first_log, first_log);
        let mut obsolete: Vec<_> = self.doubtful.drain(..).map(FileName::Table).collect();
        let meters = &engine.shared.tables.meters;
        if let Some(frozen) = &edit.flushed {
            let mut logs = (old_log.unwrap_or(frozen.next_log).0..frozen.next_log.0).map(LogNumber);
            let spare = if frozen.full { logs.next_back() } else { None };
            let old_spare = std::mem::replace(&mut *engine.spare_log.lock(), spare);
            obsolete.extend(logs.chain(old_spare).map(FileName::Log));
            meters.flushes.add(u64::from(frozen.memtable.entries() > 0));
        } else {
            meters.compactions.add(edit.replacements.len() as u64);
        }
        engine.publish(|view| {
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
