//! An immutable segment: its table of documents in memory, and its terms in pages that are read on
//! demand.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use bytes::{BufMut, Bytes};
use clewdb_protocol::{Error, ErrorKind, Result};

use super::dictionary::{PageBuilder, PageCache, TermPage};
use super::doc_table::{DocTable, SortedBytes};
use super::job::PageSink;
use super::layout::{Page, SegmentName, put_term};
use super::postings::{self, List, Posting};
use crate::storage::{Reader, Snapshot};

pub(super) struct Segment {
    pub(super) name: SegmentName,
    pub(super) doc_table: DocTable,
    /// The size of the pages together.
    pub(super) bytes: u64,
    doc_table_pages: u32,
    /// The first term of each page of terms.
    first_terms: SortedBytes,
    damaged: AtomicBool,
}

/// A posting list, and the page that keeps it in memory.
pub(super) struct HeldList(TermPage, usize);

impl HeldList {
    pub(super) fn list(&self) -> List<'_> {
        self.0.get(self.1).unwrap_or_default().1
    }
}

impl Segment {
    fn new(name: SegmentName, doc_table: DocTable) -> Self {
        let (first_terms, damaged) = Default::default();
        Self { name, doc_table, bytes: 0, doc_table_pages: 0, first_terms, damaged }
    }

    pub(super) fn load(snapshot: &Snapshot, name: SegmentName) -> Result<Self> {
        let mut segment = Self::new(name, DocTable::default());
        name.read(snapshot, Page::Head, |head| {
            let mut reader = Reader(head);
            (segment.bytes, segment.doc_table_pages) = (reader.u64()?, reader.u32()?);
            while !reader.0.is_empty() {
                segment.first_terms.push(reader.term()?)?;
            }
            Some(())
        })?;
        for number in 0..segment.doc_table_pages {
            name.read(snapshot, Page::DocTable(number), |page| segment.doc_table.read_page(page))?;
        }
        segment.doc_table.shrink_to_fit();
        Ok(segment)
    }

    pub(super) fn term_pages(&self) -> u32 {
        self.first_terms.len()
    }

    pub(super) fn read_terms(&self, snapshot: &Snapshot, number: u32) -> Result<TermPage> {
        let parse = |body: &[u8]| TermPage::parse(body, self.doc_table.len());
        self.name.read(snapshot, Page::Terms(number), parse).inspect_err(|error| {
            self.damaged.fetch_or(error.kind() == ErrorKind::Corruption, Relaxed);
        })
    }

    pub(super) fn find(
        &self,
        term: &str,
        snapshot: &Snapshot,
        cache: &PageCache,
    ) -> Result<Option<HeldList>> {
        let Some(number) = self.first_terms.floor(term.as_bytes()) else { return Ok(None) };
        let page = cache.get_or_load((self.name, number), || self.read_terms(snapshot, number))?;
        Ok(page.position(term.as_bytes()).map(|at| HeldList(page, at)))
    }

    /// Marks the segment for rebuilding.
    pub(super) fn mark_damaged(&self) -> Error {
        self.damaged.store(true, Relaxed);
        self.name.damage()
    }

    pub(super) fn is_damaged(&self) -> bool {
        self.damaged.load(Relaxed)
    }

    /// The head's comes first.
    pub(super) fn keys(&self) -> impl Iterator<Item = Bytes> {
        let pages = (0..self.doc_table_pages).map(Page::DocTable);
        let pages = pages.chain((0..self.term_pages()).map(Page::Terms));
        std::iter::once(Page::Head).chain(pages).map(|page| self.name.key(page))
    }
}

/// Writes a segment, term by term.
pub(super) struct SegmentWriter<'a> {
    segment: Segment,
    sink: &'a mut PageSink,
    page: PageBuilder,
    list: Vec<u8>,
}

impl<'a> SegmentWriter<'a> {
    pub(super) fn new(name: SegmentName, mut doc_table: DocTable, sink: &'a mut PageSink) -> Self {
        doc_table.shrink_to_fit();
        let (page, list) = Default::default();
        Self { segment: Segment::new(name, doc_table), sink, page, list }
    }

    /// Terms must come in ascending order.
    pub(super) fn add(&mut self, term: &[u8], postings: &[Posting]) -> Result<()> {
        if postings.is_empty() {
            return Ok(());
        }
        self.list.clear();
        postings::encode(postings, &self.segment.doc_table.lengths, &mut self.list);
        if !self.page.has_room(&self.list) {
            self.finish_page()?;
        }
        if self.page.is_empty() {
            self.segment.first_terms.push(term).expect("terms ascend");
        }
        self.page.push(term, &self.list);
        Ok(())
    }

    fn finish_page(&mut self) -> Result<()> {
        let (Segment { name, bytes, first_terms, .. }, sink) = (&mut self.segment, &mut self.sink);
        let body = std::mem::take(&mut self.page).finish();
        *bytes += body.len() as u64;
        sink.put(name.write(Page::Terms(first_terms.len() - 1), &body))
    }

    pub(super) fn finish(mut self) -> Result<Segment> {
        if !self.page.is_empty() {
            self.finish_page()?;
        }
        let Self { mut segment, sink, .. } = self;
        for body in segment.doc_table.pages() {
            sink.put(segment.name.write(Page::DocTable(segment.doc_table_pages), &body))?;
            segment.bytes += body.len() as u64;
            segment.doc_table_pages += 1;
        }
        let mut head = Vec::new();
        head.put_u64_le(segment.bytes);
        head.put_u32_le(segment.doc_table_pages);
        (0..segment.term_pages()).for_each(|at| put_term(&mut head, segment.first_terms.get(at)));
        // Last, because a power cut keeps a prefix of the writes.
        sink.put(segment.name.write(Page::Head, &head))?;
        Ok(segment)
    }
}
