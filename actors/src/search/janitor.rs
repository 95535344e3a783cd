//! The `janitor` actor, which erases what dropped collections leave behind.
//!
//! It keeps no record of its own. What is left of a dropped collection is its own marker: each start
//! looks for keys and files of collections that no longer exist, so a crash, or a drop while this
//! node was down, only delays the erasure.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::{Range, Result, blocking};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::index::Resources;
use super::{CollectionId, record};
use crate::storage::Keyspace;
use crate::supervision::{Capacity, Context, Handle, Supervisor, Worker};

const KEYSPACES: [Keyspace; 2] = [Keyspace::Documents, Keyspace::Postings];
const PATIENCE: Duration = Duration::from_secs(600);
const RETRY: Duration = Duration::from_secs(5);

/// The collections to erase. The set outlives the actor.
type Doomed = Arc<Mutex<BTreeSet<CollectionId>>>;

pub(super) struct Janitor {
    doomed: Doomed,
    handle: Handle<Message>,
}

enum Message {
    Wake,
    Erased(CollectionId, Result<()>),
}

struct Eraser {
    resources: Arc<Resources>,
    doomed: Doomed,
    is_busy: bool,
}

impl Janitor {
    pub(super) async fn start(supervisor: &Supervisor, resources: Arc<Resources>) -> Result<Self> {
        let janitor =
            Self { doomed: Doomed::default(), handle: Handle::new(Capacity::messages(1)) };
        let doomed = Arc::clone(&janitor.doomed);
        let recover = move |context: Context<Message>| {
            context.notify(Message::Wake);
            let (resources, doomed) = (Arc::clone(&resources), Arc::clone(&doomed));
            async { Ok(Eraser { resources, doomed, is_busy: false }) }
        };
        supervisor.add("janitor", &janitor.handle, recover).await?;
        Ok(janitor)
    }

    /// Has these collections erased. Their indexes must have stopped.
    pub(super) fn erase(&self, collections: impl IntoIterator<Item = CollectionId>) {
        self.doomed.lock().extend(collections);
        self.handle.try_send(0, Message::Wake);
    }
}

impl Worker for Eraser {
    type Message = Message;

    async fn handle(&mut self, message: Message, context: &Context<Message>) -> Result<()> {
        if let Message::Erased(collection, outcome) = message {
            self.is_busy = false;
            context.report_trouble(outcome.as_ref().err());
            if outcome.is_err() {
                context.after(RETRY, Message::Wake);
                return Ok(());
            }
            self.doomed.lock().remove(&collection);
        }
        if let Some(&collection) = self.doomed.lock().first().filter(|_| !self.is_busy) {
            self.is_busy = true;
            let (resources, reporter) = (Arc::clone(&self.resources), context.clone());
            context.spawn(async move {
                reporter.notify(Message::Erased(collection, erase(&resources, collection).await));
            });
        }
        Ok(())
    }
}

async fn erase(resources: &Arc<Resources>, collection: CollectionId) -> Result<()> {
    let shared = Arc::clone(resources);
    blocking::run(move || shared.files.remove(collection)).await?;
    for keyspace in KEYSPACES {
        let deadline = Instant::now() + PATIENCE;
        resources.storage.erase_range(keyspace, record::range(collection), deadline).await?;
    }
    Ok(())
}

/// The collections of which this node holds anything, at one seek each. Blocks.
pub(super) fn collections_present(resources: &Resources) -> Result<BTreeSet<CollectionId>> {
    let mut present = BTreeSet::from_iter(resources.files.collections()?);
    let snapshot = resources.storage.snapshot();
    for keyspace in KEYSPACES {
        let mut cursor = snapshot.readable_cursor(keyspace, &Range::all());
        while let Some(entry) = cursor.next()? {
            let Some((collection, _)) = record::split_key(entry.key) else { continue };
            present.insert(collection);
            let Some(next) = collection.0.checked_add(1) else { break };
            cursor.seek(&next.to_be_bytes());
        }
    }
    Ok(present)
}
