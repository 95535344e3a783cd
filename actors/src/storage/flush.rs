//! The `flush-worker` actor, which turns frozen memtables into level-0 tables, oldest first.
//!
//! It owns only the flush under way. A crash loses that work, whose tables are removed and can never
//! be committed. The memtable is still in the view, so the next incarnation flushes it again.

use std::sync::Arc;

use clewdb_protocol::Result;
use tokio_util::sync::CancellationToken;

use super::Keyspace;
use super::background::{Background, BackgroundParts};
use super::health::Activity;
use super::manifest::{Edit, Replacement};
use super::output::{CompactionIterator, GcPolicy, Split};
use super::read::{Frozen, Source};
use crate::supervision::{Context, Worker};

pub(super) enum Message {
    Review,
    Done,
}

pub(super) struct FlushWorker(Background);

impl FlushWorker {
    pub async fn recover(parts: Arc<BackgroundParts>, context: Context<Message>) -> Result<Self> {
        Background::recover(parts, Activity::Flushing, &context, || Message::Review).await.map(Self)
    }
}

impl Worker for FlushWorker {
    type Message = Message;

    async fn handle(&mut self, message: Message, context: &Context<Message>) -> Result<()> {
        match message {
            Message::Review if self.0.is_busy() => return Ok(()),
            Message::Review => {}
            Message::Done => self.0.finish(),
        }
        match self.0.parts.shared.published.view.load().frozen.last().cloned() {
            Some(frozen) => {
                self.0.start(
                    context,
                    |edit, policy, ended| flush(frozen, edit, policy, ended),
                    |_| Message::Done,
                );
            }
            None => self.0.rest(context),
        }
        Ok(())
    }
}

fn flush(
    frozen: Frozen,
    edit: &mut Edit,
    policy: &GcPolicy,
    ended: &CancellationToken,
) -> Result<()> {
    for keyspace in Keyspace::ALL {
        let Some(cursor) = frozen.memtable.cursor(keyspace) else { continue };
        let entries = CompactionIterator::new(keyspace, vec![Source::Memtable(cursor)], policy);
        let added = edit.new_tables.write(entries, Split::Never, ended)?;
        edit.replacements.push(Replacement { keyspace, removed: Vec::new(), level: 0, added });
    }
    edit.new_tables.sync_names()?;
    edit.flushed = Some(frozen);
    Ok(())
}
