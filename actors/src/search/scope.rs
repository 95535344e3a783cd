//! The documents that one request is about, and where each is to be found.
//!
//! Every document is either *covered*, so that the view's entry for it is current, or has to be read
//! from its record: because it is in the backlog, or because the sweep after a start has yet to
//! reach it. None is both, and none is neither.

use std::ops::ControlFlow::{self, Continue};
use std::sync::Arc;

use clewdb_protocol::filter::Kinds;
use clewdb_protocol::partition::{PARTITIONS, PartitionId, PartitionSet};
use clewdb_protocol::version::Version;
use clewdb_protocol::{DocId, Filter, Result, memory};

use super::backlog::Pending;
use super::filter::{self, Selection};
use super::index::{DocNumber, Index, View};
use super::record;
use super::stored::{Found, Stored};

/// How many records a scan reads in the time of one read by id.
const SCANNED_PER_READ: u64 = 4;

pub(super) struct Scope<'a> {
    pub(super) index: &'a Index,
    pub(super) view: Arc<View>,
    pub(super) stored: Stored,
    pending: Pending,
    partitions: &'a PartitionSet,
    filter: Option<(&'a Filter, Selection)>,
    kinds: Kinds,
    /// Whether every document of the view is covered and wanted.
    pub(super) is_whole: bool,
}

impl<'a> Scope<'a> {
    pub(super) fn new(
        index: &'a Index,
        filter: Option<&'a Filter>,
        partitions: &'a PartitionSet,
    ) -> Result<Self> {
        // In this order, as the backlog requires.
        let pending = index.backlog.pending();
        let (view, filter, kinds) = match filter {
            None => (index.view.load_full(), None, Kinds::default()),
            Some(filter) => {
                let directory = index.directory.read();
                let (view, schema) = (index.view.load_full(), index.schema.load());
                let selection = directory.select(&view, &schema, filter)?;
                (view, Some((filter, selection)), Kinds::of(&schema.indexes))
            }
        };
        let stored = Stored::now(&index.resources.storage, index.collection);
        let is_whole =
            filter.is_none() && partitions.is_all() && pending.is_empty() && view.unswept.is_none();
        Ok(Self { index, view, stored, pending, partitions, filter, kinds, is_whole })
    }

    /// Whether a document is covered, is in the partitions, and may match.
    #[inline]
    pub(super) fn admits(&self, number: DocNumber) -> bool {
        self.filter.as_ref().is_none_or(|(_, selection)| selection.possible.contains(number))
            && self.covers(number)
    }

    /// The documents that it [admits](Self::admits).
    pub(super) fn admitted(&self) -> impl Iterator<Item = DocNumber> {
        let selected = self.filter.iter().flat_map(|(_, selection)| &selection.possible);
        let all = if self.filter.is_none() { self.view.numbers() } else { 0..0 };
        selected.chain(all).filter(|&number| self.covers(number))
    }

    /// About how many documents it admits.
    pub(super) fn estimate(&self) -> usize {
        self.possible() as usize * self.partitions.len() / PARTITIONS
    }

    /// Whether a record is in the partitions and matches the filter.
    pub(super) fn wants(&self, found: &Found) -> Result<bool> {
        if !self.owns(found.id) {
            return Ok(false);
        }
        let Some((filter, _)) = self.filter else { return Ok(true) };
        filter::matches(filter, &self.kinds, &record::parse_id(found.id)?, &found.document)
    }

    /// Whether the document with this id matches, by the payload indexes if they can tell.
    pub(super) fn wants_id(&self, id: &[u8]) -> Result<bool> {
        let number = self.index.directory.read().number(&self.view, id);
        match number.filter(|&number| self.covers(number)) {
            Some(number) if !self.admits(number) => Ok(false),
            Some(number) if self.is_certain(number) => Ok(true),
            _ => Ok(self.stored.get(id, |found| self.wants(&found))? == Some(true)),
        }
    }

    /// Visits the documents that are not covered, whether they match or not.
    pub(super) fn each_uncovered(&self, mut visit: impl FnMut(Found) -> Result<()>) -> Result<()> {
        for id in self.pending.ids().filter(|id| self.is_swept(id) && self.owns(id)) {
            self.stored.get(id, &mut visit)?;
        }
        match &self.view.unswept {
            Some(from) => self.stored.scan(from, |found| visit(found).map(Continue)),
            None => Ok(()),
        }
    }

    /// Visits, once each, at least the documents that match.
    pub(super) fn each_record(&self, mut visit: impl FnMut(Found) -> Result<()>) -> Result<()> {
        if !self.is_few(self.possible()) {
            return self.stored.scan(&[], |found| visit(found).map(Continue));
        }
        for number in self.admitted() {
            self.stored.get(&self.view.id(number), &mut visit)?;
        }
        self.each_uncovered(visit)
    }

    pub(super) fn count(&self) -> Result<u64> {
        if self.is_whole {
            return Ok(self.view.documents as u64);
        }
        let mut count = 0;
        let mut count_match =
            |found: Found| self.wants(&found).map(|wanted| count += u64::from(wanted));
        let doubtful =
            self.filter.as_ref().map_or(0, |(_, it)| it.possible.len() - it.certain.len());
        if doubtful > 0 && !self.is_few(doubtful) {
            self.each_record(count_match)?;
            return Ok(count);
        }
        let mut certain = 0;
        for number in self.admitted() {
            if self.is_certain(number) {
                certain += 1;
            } else {
                self.stored.get(&self.view.id(number), &mut count_match)?;
            }
        }
        self.each_uncovered(count_match)?;
        Ok(count + certain)
    }

    /// The first `limit` matches in id order, from the id with the byte form `from`.
    pub(super) fn matching(&self, from: &[u8], limit: usize) -> Result<Vec<(DocId, Version)>> {
        let mut page = Vec::new();
        let mut add = |found: Found| {
            if page.len() < limit && self.wants(&found)? {
                memory::charge(2 * size_of::<(DocId, Version)>() + 2 * found.id.len())?;
                page.push((record::parse_id(found.id)?, found.version));
            }
            Ok(if page.len() < limit { Continue(()) } else { ControlFlow::Break(()) })
        };
        // Sorting the possible ids, for every page, must cost less than scanning to the page's end.
        let (possible, documents) = (self.possible() as f64, self.view.documents as f64);
        let sorts = self.is_few(self.possible())
            && self.view.unswept.is_none()
            && possible * possible < 16.0 * limit as f64 * documents;
        if sorts {
            let _ids = memory::reserve(possible as usize * 2 * self.view.mean_id_bytes())?;
            let indexed = self.admitted().map(|number| self.view.id(number));
            let mut ids: Vec<_> = indexed.chain(self.pending.ids().map(Into::into)).collect();
            ids.retain(|id| **id >= *from);
            ids.sort_unstable();
            for id in ids {
                if self.stored.get(&id, &mut add)?.is_some_and(|flow| flow.is_break()) {
                    break;
                }
            }
        } else {
            self.stored.scan(from, add)?;
        }
        Ok(page)
    }

    /// Whether reading this many records by id is quicker than scanning them all.
    pub(super) fn is_few(&self, reads: u64) -> bool {
        reads * SCANNED_PER_READ < self.view.documents as u64
    }

    /// How many of the view's documents may match, in any partition.
    pub(super) fn possible(&self) -> u64 {
        self.filter.as_ref().map_or(self.view.documents as u64, |(_, it)| it.possible.len())
    }

    fn is_certain(&self, number: DocNumber) -> bool {
        self.filter.as_ref().is_none_or(|(_, selection)| selection.certain.contains(number))
    }

    /// Whether a document is covered and is in the partitions.
    #[inline]
    fn covers(&self, number: DocNumber) -> bool {
        let is_current = || {
            let id = self.view.id(number);
            self.is_swept(&id) && !self.pending.contains(&id)
        };
        self.view.partition(number).is_some_and(|partition| self.partitions.contains(partition))
            && (self.pending.is_empty() && self.view.unswept.is_none() || is_current())
    }

    fn is_swept(&self, id: &[u8]) -> bool {
        self.view.unswept.as_ref().is_none_or(|unswept| *id < **unswept)
    }

    fn owns(&self, id: &[u8]) -> bool {
        self.partitions.contains(PartitionId::of(id))
    }
}
