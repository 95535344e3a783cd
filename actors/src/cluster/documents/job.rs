//! One request on one collection, and the reads of records that its steps share.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::task::Poll;

use bytes::Bytes;
use clewdb_protocol::filter::Kinds;
use clewdb_protocol::memory::{self, ALLOCATION_OVERHEAD, Reservation};
use clewdb_protocol::request::Options;
use clewdb_protocol::version::Version;
use clewdb_protocol::{DocId, ErrorKind, Filter, RawDocument, RawPayload, Result, limits};
use tokio::time::Instant;

use super::Documents;
use crate::cluster::quorum::Level;
use crate::cluster::ring::Collection;
use crate::search::record::{self, DocumentRef};
use crate::search::{Sizes, filter};
use crate::storage::Keyspace;

/// How many records one read asks for, and how many bytes it expects them to have.
const READ_IDS: usize = 256;
const READ_BYTES: usize = 4 << 20;
/// The bytes that a request may work through before other tasks get a turn.
const STRETCH: usize = 1 << 20;

pub(super) struct Job<'a> {
    pub(super) node: &'a Documents,
    pub(super) collection: &'a Collection,
    pub(super) deadline: Instant,
    /// The memory of the reply, which outlasts that of each step.
    pub(super) reply: Reservation,
    options: Options,
    reply_bytes: AtomicUsize,
    /// The work since other tasks last had a turn.
    unpaced: AtomicUsize,
    kinds: OnceLock<Arc<Kinds>>,
}

/// A live document, as the replicas agreed on it.
#[derive(Clone)]
pub(super) struct Stored {
    pub(super) version: Version,
    pub(super) value: Bytes,
    /// That of the read which found it.
    _memory: Reservation,
}

impl Stored {
    /// A record whose memory the caller accounts for.
    pub(super) fn new(version: Version, value: Bytes) -> Self {
        Self { version, value, _memory: Reservation::default() }
    }

    pub(super) fn document(&self) -> Result<DocumentRef<'_>> {
        DocumentRef::parse(&self.value)
    }

    /// The bytes of its payload, and of its `vectors` if they are wanted.
    pub(super) fn size(&self, vectors: bool) -> Result<usize> {
        Ok(if vectors { self.value.len() } else { self.document()?.payload_json().len() })
    }

    /// The memory of what [`to_raw`](Self::to_raw) returns.
    pub(super) fn size_decoded(&self, vectors: bool) -> Result<usize> {
        let count = if vectors { self.document()?.vector_count() } else { 0 };
        Ok(self.size(vectors)? + ALLOCATION_OVERHEAD + RawDocument::vectors_overhead(count))
    }

    pub(super) fn to_raw(&self, id: DocId, with_vectors: bool) -> Result<RawDocument> {
        let document = self.document()?;
        let payload = match document.payload_json() {
            b"{}" => RawPayload::default(),
            // A slice keeps the whole record in memory.
            text if text.len() > self.value.len() / 8 * 7 => {
                RawPayload::unchecked(self.value.slice_ref(text))
            }
            text => RawPayload::unchecked(Bytes::copy_from_slice(text)),
        };
        let vectors = if with_vectors { document.to_vectors()? } else { Default::default() };
        Ok(RawDocument { id, vectors, payload })
    }
}

impl<'a> Job<'a> {
    pub(super) fn new(
        node: &'a Documents,
        collection: &'a Collection,
        options: Options,
        deadline: Instant,
    ) -> Self {
        let (reply, reply_bytes, unpaced, kinds) =
            (memory::current(), AtomicUsize::new(0), AtomicUsize::new(0), OnceLock::new());
        Self { node, collection, deadline, reply, options, reply_bytes, unpaced, kinds }
    }

    /// A step of the same request, with a deadline of its own.
    pub(super) fn until(&self, deadline: Instant) -> Self {
        Self::new(self.node, self.collection, self.options, deadline)
    }

    /// The caller's options, with the time that is left.
    pub(super) fn options(&self) -> Options {
        Options { timeout: self.deadline.saturating_duration_since(Instant::now()), ..self.options }
    }

    pub(super) fn read_level(&self) -> Level {
        self.node.coordinator.quorum().read_level(&self.options)
    }

    /// How many replicas of each partition a read must hear from.
    pub(super) fn read_quorum(&self) -> usize {
        self.read_level().of(self.node.membership.map().ring().copies())
    }

    pub(super) fn key(&self, id: &DocId) -> Bytes {
        record::key(self.collection.id, id)
    }

    /// What this node has seen of the collection's documents, for guesses at a request's cost.
    pub(super) fn sizes(&self) -> Sizes {
        self.node.shard.collection(self.collection.id).map(|it| it.sizes()).unwrap_or_default()
    }

    /// Counts `work` bytes, and now and then lets other tasks and the deadline have a turn. A lone
    /// node's reads never wait, and tokio's own budget does not apply off its workers.
    pub(super) async fn pace(&self, work: usize) {
        let mut is_due = self.unpaced.fetch_add(work, Relaxed) + work >= STRETCH;
        if is_due {
            self.unpaced.store(0, Relaxed);
        }
        std::future::poll_fn(|cx| match std::mem::take(&mut is_due) {
            true => {
                cx.waker().wake_by_ref();
                Poll::Pending
            }
            false => Poll::Ready(()),
        })
        .await;
    }

    /// Whether a document matches.
    pub(super) async fn matches(
        &self,
        id: &DocId,
        stored: &Stored,
        filter: Option<&Filter>,
    ) -> Result<bool> {
        let Some(filter) = filter else { return Ok(true) };
        let kinds = self.kinds.get_or_init(|| Kinds::of(&self.collection.schema.indexes).into());
        let work = filter.work(stored.size(false)?)?;
        if work <= STRETCH {
            self.pace(work).await;
            return filter::matches(filter, kinds, id, &stored.document()?);
        }
        let (filter, kinds, id, stored) =
            (filter.clone(), kinds.clone(), id.clone(), stored.clone());
        let judge = move || filter::matches(&filter, &kinds, &id, &stored.document()?);
        Box::pin(self.node.shard.turns.run(self.collection.id.0, false, self.deadline, judge)).await
    }

    /// Reads the first of `ids`: at least one, and no more than fit in one reply and in memory.
    pub(super) async fn read_some<'i>(
        &self,
        ids: impl ExactSizeIterator<Item = &'i DocId>,
    ) -> Result<Vec<Option<Stored>>> {
        let most = if ids.len() > 1 { READ_BYTES / self.sizes().mean.max(1) } else { 1 };
        let mut keys: Vec<_> = ids.take(most.clamp(1, READ_IDS)).map(|id| self.key(id)).collect();
        let (records, memory) = loop {
            let (options, memory) = (self.options(), memory::payer().part());
            let reading = self.node.coordinator.read(Keyspace::Documents, keys.clone(), &options);
            match memory.clone().cover(reading).await {
                Err(error)
                    if matches!(error.kind(), ErrorKind::Invalid | ErrorKind::Overloaded)
                        && keys.len() > 1 =>
                {
                    keys.truncate(keys.len().div_ceil(4));
                }
                outcome => break (outcome?, memory),
            }
        };
        let live = |record: Option<crate::storage::Record>| {
            let (version, value) =
                record.and_then(|record| Some((record.version, record.value?)))?;
            Some(Stored { version, value, _memory: memory.clone() })
        };
        let read: Vec<_> = records.into_iter().map(live).collect();
        self.pace(read.iter().map(|it| 512 + it.as_ref().map_or(0, |it| it.value.len())).sum())
            .await;
        Ok(read)
    }

    /// Decodes a document for the reply, which must stay within its limit.
    pub(super) fn for_reply(
        &self,
        id: DocId,
        stored: &Stored,
        vectors: bool,
    ) -> Result<RawDocument> {
        let size = stored.size(vectors)?;
        let total = self.reply_bytes.fetch_add(size + id.size(), Relaxed) + size;
        limits::check_bytes("the reply", total, limits::REQUEST_BYTES)?;
        self.reply
            .grow(2 * size_of::<RawDocument>() + id.size() + stored.size_decoded(vectors)?)?;
        stored.to_raw(id, vectors)
    }
}
