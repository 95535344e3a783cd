//! The `flush-worker` actor, which turns frozen memtables into level-0 tables, oldest first.
//!
//! It owns only the flush under way. A crash loses that work, whose tables are removed and can never
//! be committed. The memtable is still in the view, so the next incarnation flushes it again.

use std::sync::Arc;

use clewdb_protocol::Result;
use tokio_util::sync::CancellationToken;

use super::Keyspace;
use super::background::Background;
use super::compaction::{Sieve, Split};
use super::engine::Engine;
use super::health::Activity;
use super::manifest::{Commit, Edit, Replacement};
use super::read::{Frozen, Source};
use crate::supervision::{Context, Handle, Worker};

pub(super) enum Message {
    Review,
    Done,
}

pub(super) struct FlushWorker(Background);

impl FlushWorker {
    pub async fn recover(
        engine: Arc<Engine>,
        manifest: Handle<Commit>,
        context: Context<Message>,
    ) -> Result<Self> {
        Background::recover(engine, manifest, Activity::Flushing, &context, || Message::Review)
            .await
            .map(Self)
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
        match self.0.engine.shared.published.view.load().frozen.last().cloned() {
            Some(frozen) => {
                self.0.start(
                    context,
                    |engine, ended| flush(engine, frozen, ended),
                    |_| Message::Done,
                );
            }
            None => self.0.rest(context),
        }
        Ok(())
    }
}

fn flush(engine: &Arc<Engine>, frozen: Frozen, ended: &CancellationToken) -> Result<Edit> {
    let mut edit = Edit::new(engine);
    for keyspace in Keyspace::ALL {
        let Some(cursor) = frozen.memtable.cursor(keyspace) else { continue };
        let (sources, sieve) = (vec![Source::Memtable(cursor)], Sieve::of(engine, keyspace));
        let added = edit.new_tables.write(sources, sieve, Split::Never, ended)?;
        edit.replacements.push(Replacement { keyspace, removed: Vec::new(), level: 0, added });
    }
    edit.new_tables.sync_names()?;
    edit.flushed = Some(frozen);
    Ok(edit)
}
