//! Ordered scans, with a transaction's own writes laid over them.

use std::collections::{BTreeMap, VecDeque};
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;

use super::paging::{Fetched, Pages, Source, paged_stream};
use super::reads::ScanWatch;
use crate::request::{Request, Response};
use crate::version::UnixMillis;
use crate::{Database, Entry, Mutation, Range, Result, Snapshot};

/// A stream of entries in key order, which holds about a megabyte at a time.
///
/// On a lone node it reads one snapshot, taken at the first poll. In a larger ring each page is
/// read at the handle's consistency, so writes made during the scan may or may not show. The scan
/// of a [`Snapshot`] is frozen on any ring.
///
/// ```no_run
/// # async fn example(db: clewdb_protocol::Database) -> clewdb_protocol::Result<()> {
/// let mut newest = db.scan(clewdb_protocol::Range::prefix("event:")).reverse().limit(10);
/// while let Some(entry) = newest.next().await {
///     println!("{:?}", entry?.value);
/// }
/// # Ok(())
/// # }
/// ```
#[must_use = "a scan reads nothing until it is polled"]
pub struct Scan {
    pages: Pages<Cursor>,
    /// Present in a transaction.
    watch: Option<ScanWatch>,
}

paged_stream!(Scan, Entry);

impl Scan {
    /// `overlay` holds uncommitted writes inside `range`, in key order.
    pub(super) fn new(
        database: Database,
        range: Range,
        snapshot: Option<Snapshot>,
        overlay: Vec<Mutation>,
    ) -> Self {
        let cursor = Cursor { database, range, reverse: false, snapshot, overlay: overlay.into() };
        Self { pages: Pages::new(cursor), watch: None }
    }

    pub(super) fn watched_by(self, watch: ScanWatch) -> Self {
        Self { watch: Some(watch), ..self }
    }

    /// Goes from the highest key down. Once reading has begun, the scan yields `Invalid` instead.
    pub fn reverse(mut self) -> Self {
        self.pages.adjust("reverse", |cursor| cursor.reverse = true);
        if let Some(watch) = &mut self.watch {
            watch.reverse = true;
        }
        self
    }

    #[inline]
    fn poll_item(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Entry>>> {
        let polled = self.pages.poll_next(cx);
        if let Some(watch) = &mut self.watch
            && let Poll::Ready(yielded) = &polled
            && (yielded.is_some() || !self.pages.is_at_limit())
        {
            watch.note(yielded.as_ref());
        }
        polled
    }
}

struct Cursor {
    database: Database,
    range: Range,
    reverse: bool,
    snapshot: Option<Snapshot>,
    overlay: VecDeque<Mutation>,
}

impl Source for Cursor {
    type Item = Entry;

    fn fetch(mut self, limit: usize) -> BoxFuture<'static, Fetched<Self>> {
        Box::pin(async move {
            let (range, reverse) = (self.range.clone(), self.reverse);
            let snapshot = self.snapshot.as_ref().map(Snapshot::id);
            let request = Request::Scan { range, reverse, limit, snapshot, pin: true };
            let page = match self.database.call(request).await? {
                Response::Page(page) => page,
                other => return Err(other.unexpected()),
            };
            if let Some(id) = page.pinned {
                self.snapshot = Some(Snapshot::new(self.database.clone(), id));
            }
            let entries = self.overlaid(page.entries, page.resume.as_deref());
            let rest =
                page.resume.map(|key| Self { range: self.range.past(&key, reverse), ..self });
            Ok((entries, rest))
        })
    }
}

impl Cursor {
    /// Applies to a page the uncommitted writes that lie no further on than `last`.
    fn overlaid(&mut self, entries: Vec<Entry>, last: Option<&[u8]>) -> Vec<Entry> {
        if self.overlay.is_empty() {
            return entries;
        }
        let due = match last {
            None => 0..self.overlay.len(),
            Some(last) if self.reverse => {
                self.overlay.partition_point(|write| write.key < last)..self.overlay.len()
            }
            Some(last) => 0..self.overlay.partition_point(|write| write.key <= last),
        };
        let mut merged: BTreeMap<_, _> =
            entries.into_iter().map(|entry| (entry.key.clone(), entry)).collect();
        for Mutation { key, value, ttl } in self.overlay.drain(due) {
            // A lifetime counts from the commit, so this is the expiry of a commit made now.
            let expiry = ttl.map(|ttl| UnixMillis::now().after(ttl).0);
            match value {
                Some(value) => merged.insert(key.clone(), Entry::new(key, value, expiry)),
                None => merged.remove(&key),
            };
        }
        let merged = merged.into_values();
        if self.reverse { merged.rev().collect() } else { merged.collect() }
    }
}
