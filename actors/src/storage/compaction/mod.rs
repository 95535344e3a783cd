//! Compaction, and the `compactor` actor that runs it.
//!
//! The actor owns the compaction under way and the requests that wait for it. A crash loses that
//! work, whose tables are removed and can never be committed. It recovers by picking again from the
//! published view.

mod picker;
mod targets;
mod task;
mod tombstone_density;

use std::collections::VecDeque;
use std::sync::Arc;

use clewdb_protocol::Result;

pub(super) use tombstone_density::worth_compacting;

use self::picker::Picker;
use self::task::Task;
use super::background::{Background, BackgroundParts};
use super::health::Activity;
use super::{Keyspace, TableId};
use crate::supervision::{Context, Reply, Worker};

pub(super) enum Message {
    Manual(ManualCompaction, Reply<Result<()>>),
    Review,
    Tick,
    Done,
}

#[derive(Clone, Copy)]
pub(super) enum ManualCompaction {
    /// Merge every table of the keyspace into the last level.
    CompactAll(Keyspace),
    /// With the number of its blocks that have been replaced.
    DropDamaged(TableId, usize),
}

pub(super) struct Compactor {
    background: Background,
    manual_requests: VecDeque<(ManualCompaction, Reply<Result<()>>)>,
    /// From a tick until nothing is left to clear away.
    cleaning: bool,
}

impl Compactor {
    pub async fn recover(parts: Arc<BackgroundParts>, context: Context<Message>) -> Result<Self> {
        context.every(parts.shared.config().cleanup_interval, || Message::Tick);
        let (mut damage, actor) =
            (parts.shared.tables.cache.damage_found.subscribe(), context.clone());
        context.spawn(async move {
            while damage.changed().await.is_ok() {
                actor.notify(Message::Review);
            }
        });
        let review = || Message::Review;
        let background = Background::recover(parts, Activity::Compacting, &context, review).await?;
        Ok(Self { background, manual_requests: VecDeque::new(), cleaning: false })
    }

    fn next_task(&mut self) -> Option<(Task, Option<Reply<Result<()>>>)> {
        let parts = &self.background.parts;
        let view = parts.shared.published.view.load();
        let picker = |keyspace| Picker::new(keyspace, &view.trees[keyspace], parts.shared.config());
        let pickers = Keyspace::ALL.map(picker);
        // Loaded after the view, so that it has every record of the view's tables.
        let meta = parts.shared.meta.load_full();
        let mending = pickers.iter().find_map(|picker| picker.local_damage(&meta));
        // After a failure the requests go first, so that a full disk does not leave them unanswered.
        let yields = self.background.has_failed() && !self.manual_requests.is_empty();
        if let Some(task) = mending.filter(|_| !yields) {
            return Some((task, None));
        }
        while let Some((manual, reply)) = self.manual_requests.pop_front() {
            let task = match manual {
                ManualCompaction::CompactAll(keyspace) => picker(keyspace).everything(),
                ManualCompaction::DropDamaged(table, replaced) => {
                    pickers.iter().find_map(|p| p.without_damage(table, replaced))
                }
            };
            match task {
                Some(task) if !reply.is_abandoned() => return Some((task, Some(reply))),
                _ => reply.send(Ok(())),
            }
        }
        let overfull = pickers.iter().filter_map(Picker::overfull);
        let mut task = overfull.max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, task)| task);
        if task.is_none() && self.cleaning {
            let policy = parts.gc_policy();
            task = pickers.iter().find_map(|picker| picker.tombstone_dense(&policy));
            self.cleaning = task.is_some();
        }
        task.map(|task| (task, None))
    }
}

impl Worker for Compactor {
    type Message = Message;

    async fn handle(&mut self, message: Message, context: &Context<Message>) -> Result<()> {
        match message {
            Message::Manual(manual, reply) => self.manual_requests.push_back((manual, reply)),
            Message::Review => {}
            Message::Tick => self.cleaning = true,
            Message::Done => self.background.finish(),
        }
        if self.background.is_busy() {
            return Ok(());
        }
        let Some((task, reply)) = self.next_task() else {
            self.background.rest(context);
            return Ok(());
        };
        let done = |outcome| {
            if let Some(reply) = reply {
                reply.send(outcome);
            }
            Message::Done
        };
        self.background.start(context, |edit, policy, ended| task.run(edit, policy, ended), done);
        Ok(())
    }
}
