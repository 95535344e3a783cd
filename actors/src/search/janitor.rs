//! The `janitor` actor, which erases what dropped collections leave behind.
//!
//! It keeps no record of its own. What is left of a dropped collection is its own marker: each start
//! and each change of the catalog looks for keys and files of collections that no longer exist, so a
//! crash, or a drop while this node was down, only delays the erasure.

use std::collections::{BTreeMap, BTreeSet};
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
const TIMEOUT: Duration = Duration::from_secs(600);
const RETRY: Duration = Duration::from_secs(5);

/// The collections to erase, which outlive the actor. Each has a count of the requests for it, since
/// one that comes during an erasure may be about documents that the erasure does not see.
type Requests = Arc<Mutex<BTreeMap<CollectionId, u64>>>;

pub(super) struct Janitor {
    requests: Requests,
    handle: Handle<Message>,
}

enum Message {
    Wake,
    /// With the collection's count of requests when the erasure began.
    Erased(CollectionId, u64, Result<()>),
}

struct Eraser {
    resources: Arc<Resources>,
    requests: Requests,
    is_busy: bool,
}

impl Janitor {
    pub(super) async fn start(supervisor: &Supervisor, resources: Arc<Resources>) -> Result<Self> {
        let janitor =
            Self { requests: Requests::default(), handle: Handle::new(Capacity::messages(1)) };
        let requests = Arc::clone(&janitor.requests);
        let recover = move |context: Context<Message>| {
            context.notify(Message::Wake);
            let (resources, requests) = (Arc::clone(&resources), Arc::clone(&requests));
            async { Ok(Eraser { resources, requests, is_busy: false }) }
        };
        supervisor.add("janitor", &janitor.handle, recover).await?;
        Ok(janitor)
    }

    /// Has these collections erased. Their indexes must have stopped.
    pub(super) fn erase(&self, collections: impl IntoIterator<Item = CollectionId>) {
        collections.into_iter().for_each(|id| *self.requests.lock().entry(id).or_default() += 1);
        self.handle.try_send(0, Message::Wake);
    }
}

impl Worker for Eraser {
    type Message = Message;

    async fn handle(&mut self, message: Message, context: &Context<Message>) -> Result<()> {
        if let Message::Erased(collection, count, outcome) = message {
            self.is_busy = false;
            context.report_trouble(outcome.as_ref().err());
            if outcome.is_err() {
                context.after(RETRY, Message::Wake);
                return Ok(());
            }
            self.requests.lock().retain(|&id, &mut now| (id, now) != (collection, count));
        }
        if !self.is_busy
            && let Some((&collection, &count)) = self.requests.lock().first_key_value()
        {
            self.is_busy = true;
            let (resources, reporter) = (Arc::clone(&self.resources), context.clone());
            context.spawn(async move {
                let outcome = erase(&resources, collection).await;
                reporter.notify(Message::Erased(collection, count, outcome));
            });
        }
        Ok(())
    }
}

async fn erase(resources: &Arc<Resources>, collection: CollectionId) -> Result<()> {
    let shared = Arc::clone(resources);
    blocking::run(move || shared.files.remove(collection)).await?;
    for keyspace in KEYSPACES {
        let deadline = Instant::now() + TIMEOUT;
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
