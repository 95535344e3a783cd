//! What a transaction has read, which its gets and its scans note through a shared reference.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use crate::commit::Item;
use crate::{Entry, Error, ErrorKind, Range, Result};

#[derive(Clone, Debug, Default)]
pub(super) struct Reads(Arc<Mutex<Noted>>);

#[derive(Debug, Default)]
struct Noted {
    items: BTreeSet<Item>,
    scans: Vec<Extent>,
    /// The latest failure of a read that another attempt might not meet.
    failure: Option<Error>,
}

/// How far one scan has come.
#[derive(Debug)]
struct Extent {
    range: Range,
    reverse: bool,
    /// The last key that it yielded, or `None` once it has reached its end.
    last: Option<Bytes>,
}

impl Reads {
    pub(super) fn note(&self, item: Item) {
        self.0.lock().items.insert(item);
    }

    /// Passes on the outcome of a read. The caller's closure may turn an error into any other.
    pub(super) fn watch<T>(&self, outcome: Result<T>) -> Result<T> {
        outcome.inspect_err(|error| self.note_failure(error))
    }

    pub(super) fn failure(&self) -> Option<Error> {
        self.0.lock().failure.clone()
    }

    pub(super) fn is_empty(&self) -> bool {
        let noted = self.0.lock();
        noted.items.is_empty() && noted.scans.is_empty()
    }

    /// The items, and the parts of ranges that were read, with those that touch joined.
    pub(super) fn take(&self) -> (BTreeSet<Item>, Vec<Range>) {
        let mut noted = self.0.lock();
        let mut ranges: Vec<_> = noted.scans.iter().map(Extent::read).collect();
        ranges.retain(|range| !range.is_empty());
        ranges.sort_by(|a, b| a.start.cmp(&b.start));
        ranges.dedup_by(|next, joined| {
            let touches = joined.end().is_none_or(|end| next.start() <= end);
            if touches {
                joined.end = joined.end.take().zip(next.end.take()).map(|(a, b)| a.max(b));
            }
            touches
        });
        (std::mem::take(&mut noted.items), ranges)
    }

    fn note_failure(&self, error: &Error) {
        if error.is_retryable() || error.kind() == ErrorKind::NotFound {
            self.0.lock().failure = Some(error.clone());
        }
    }
}

impl Extent {
    fn read(&self) -> Range {
        match (self.range.clone(), &self.last) {
            (range, None) => range,
            (range, Some(last)) if self.reverse => range.starting_at(last),
            (range, Some(last)) => range.through(last),
        }
    }
}

/// Follows one scan of a transaction.
pub(super) struct ScanWatch {
    reads: Reads,
    /// The scan's range, if the commit is to check it.
    checked: Option<Range>,
    pub(super) reverse: bool,
    /// Its place among the extents, once it has read something.
    place: Option<usize>,
}

impl ScanWatch {
    pub(super) fn new(reads: Reads, checked: Option<Range>) -> Self {
        Self { reads, checked, reverse: false, place: None }
    }

    /// Notes what the scan yields. It is given `None` only at the end of the range.
    pub(super) fn note(&mut self, yielded: Option<&Result<Entry>>) {
        if let Some(Err(error)) = yielded {
            self.checked = None;
            return self.reads.note_failure(error);
        }
        let Some(range) = &self.checked else { return };
        let last = yielded.and_then(|entry| Some(entry.as_ref().ok()?.key.clone()));
        let scans = &mut self.reads.0.lock().scans;
        match self.place {
            Some(place) => scans[place].last = last,
            None => {
                self.place = Some(scans.len());
                scans.push(Extent { range: range.clone(), reverse: self.reverse, last });
            }
        }
    }
}
