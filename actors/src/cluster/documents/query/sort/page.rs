//! The first documents of an order, collected from documents that arrive in any order.
//!
//! The page always holds every position that was offered between its start and its horizon, so the
//! next page can start where this one ends and leave no gap.

use std::collections::BTreeMap;

use bytes::Bytes;
use clewdb_protocol::memory::{self, Reservation};
use clewdb_protocol::{DocId, RawHit, Result, limits};
use serde_json::Number;

use super::key::SortKey;
use crate::cluster::documents::job::Stored;
use crate::cluster::documents::query::Found;

/// Each page costs a scan, so a page holds many more bytes than one of a listing by id.
const PAGE_BYTES: usize = limits::VALUE_BYTES;

/// The memory of an entry, in a tree whose nodes are half full.
const ENTRY_BYTES: usize = 2 * size_of::<(Position, Option<Number>, Stored)>();

pub(super) type Position = (SortKey, DocId);

/// What a page does with its documents' records.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Keep {
    Nothing,
    /// It keeps them all or, once they are too large, none.
    WhileTheyFit,
    /// It ends early rather than go without them.
    Always,
}

pub(super) struct Page {
    /// Only the positions after this one count.
    pub(super) after: Option<Position>,
    /// The first position that did not fit. There is a later page if there is one.
    pub(super) horizon: Option<Position>,
    pub(super) capacity: usize,
    pub(super) keep: Keep,
    /// Each position's value and record. The record has no bytes unless the page keeps them.
    entries: BTreeMap<Position, (Option<Number>, Stored)>,
    bytes: usize,
    /// The most memory that the entries have had.
    pub(super) memory: Reservation,
    id_bytes: usize,
}

impl Page {
    pub(super) fn new(after: Option<Position>, capacity: usize, keep: Keep) -> Self {
        let (entries, memory) = (BTreeMap::new(), memory::payer().part());
        Self { after, horizon: None, capacity, keep, entries, bytes: 0, memory, id_bytes: 0 }
    }

    /// Offers a document at each of its `keys`, which come in order.
    pub(super) fn offer(
        &mut self,
        id: &DocId,
        stored: &Stored,
        keys: impl Iterator<Item = (SortKey, Option<Number>)>,
    ) -> Result<()> {
        let mut copy = None;
        for (key, number) in keys {
            if self.after.as_ref().is_some_and(|after| (key, id) <= (after.0, &after.1)) {
                continue;
            }
            if self.horizon.as_ref().is_some_and(|horizon| (key, id) >= (horizon.0, &horizon.1)) {
                break;
            }
            self.id_bytes += id.size();
            let record = if self.keep == Keep::Nothing { 0 } else { stored.value.len() };
            self.memory
                .grow_to(self.bytes + record + self.id_bytes + self.entries.len() * ENTRY_BYTES)?;
            // The record may be a slice of a whole block or message, which it would keep in memory.
            let value = match self.keep {
                Keep::Nothing => Bytes::new(),
                _ => copy.get_or_insert_with(|| Bytes::copy_from_slice(&stored.value)).clone(),
            };
            self.bytes += value.len();
            let record = Stored::new(stored.version, value);
            self.entries.insert((key, id.clone()), (number, record));
            self.trim();
        }
        Ok(())
    }

    fn trim(&mut self) {
        if self.keep == Keep::WhileTheyFit && self.bytes > PAGE_BYTES {
            self.entries.values_mut().for_each(|(_, record)| record.value = Bytes::new());
            (self.keep, self.bytes) = (Keep::Nothing, 0);
        }
        while (self.entries.len() > self.capacity
            || (self.bytes > PAGE_BYTES && self.entries.len() > 1))
            && let Some((position, (_, record))) = self.entries.pop_last()
        {
            self.bytes -= record.value.len();
            self.id_bytes -= position.1.size();
            self.horizon = Some(position);
        }
    }

    /// Whether it claims that there is no more to find, though `lost` more would have filled it.
    pub(super) fn is_short_by(&self, lost: usize) -> bool {
        self.horizon.is_none() && (1..=lost).contains(&(self.capacity - self.entries.len()))
    }

    pub(super) fn into_entries(self) -> impl Iterator<Item = (Found, Stored)> {
        self.entries.into_iter().map(|((_, id), (number, record))| {
            let mut hit = RawHit::new(id, 0.0);
            hit.order_value = number;
            (Found { hit, version: record.version }, record)
        })
    }
}
