//! The ways into the document table: by id, and by what a filter asks.

use std::hash::BuildHasher;
use std::sync::Arc;

use clewdb_protocol::{DocId, Filter, Result, Schema};
use hashbrown::HashTable;
use roaring::RoaringBitmap;

use super::{DocNumber, View};
use crate::search::filter::{Numbering, PayloadIndex, Selection};

pub(in crate::search) struct Directory {
    /// Holds only the numbers. The ids are in the view.
    numbers: HashTable<DocNumber>,
    hasher: foldhash::fast::RandomState,
    /// The documents that searches may count on.
    pub(super) all: RoaringBitmap,
    pub(super) payload: PayloadIndex,
    /// False while the payload indexes are being built for documents that were there before them.
    pub(super) payload_complete: bool,
}

impl Directory {
    pub(super) fn new() -> Self {
        Self {
            numbers: HashTable::new(),
            hasher: foldhash::fast::RandomState::default(),
            all: RoaringBitmap::new(),
            payload: PayloadIndex::default(),
            payload_complete: true,
        }
    }

    /// The number that `id` has both now and in `view`.
    pub(in crate::search) fn number(&self, view: &View, id: &[u8]) -> Option<DocNumber> {
        self.numbers.find(self.hasher.hash_one(id), |&number| *view.id(number) == *id).copied()
    }

    /// Adds a number to which `view` has just given an id.
    pub(super) fn insert(&mut self, view: &View, number: DocNumber) {
        let hash = |number: &DocNumber| self.hasher.hash_one(&*view.id(*number));
        self.numbers.insert_unique(hash(&number), number, hash);
    }

    pub(super) fn remove(&mut self, id: &[u8], number: DocNumber) {
        if let Ok(entry) = self.numbers.find_entry(self.hasher.hash_one(id), |n| *n == number) {
            entry.remove();
        }
        self.all.remove(number);
        self.payload.remove(number);
    }

    /// What the payload indexes know of the filter's matches. `view` must be the present one.
    pub(in crate::search) fn select(
        &self,
        view: &View,
        schema: &Arc<Schema>,
        filter: &Filter,
    ) -> Result<Selection> {
        // An index's kind changes what matches, so those of an earlier schema are of no use.
        let is_current = Arc::ptr_eq(&view.schema, schema) || view.schema.indexes == schema.indexes;
        if self.payload_complete && is_current {
            self.payload.select(filter, &Numbered(self, view))
        } else {
            PayloadIndex::default().select(filter, &Numbered(self, view))
        }
    }
}

struct Numbered<'a>(&'a Directory, &'a View);

impl Numbering for Numbered<'_> {
    fn all(&self) -> &RoaringBitmap {
        &self.0.all
    }

    fn number(&self, id: &DocId) -> Option<DocNumber> {
        self.0.number(self.1, &id.to_bytes())
    }

    fn with_vector(&self, name: &str) -> Option<RoaringBitmap> {
        let vector = self.1.vectors.get(name).filter(|vector| vector.complete)?;
        let having = self.1.numbers().filter(|&number| vector.node(number).is_some());
        RoaringBitmap::from_sorted_iter(having).ok()
    }
}
