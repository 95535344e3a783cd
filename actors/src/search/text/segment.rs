//! An immutable segment: its roster in memory, and its terms in pages that are read on demand.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use bytes::{BufMut, Bytes};
use clewdb_protocol::{Error, ErrorKind, Result};

use super::dictionary::{PageBuilder, PageCache, TermPage};
use super::job::Outlet;
use super::layout::{Page, SegmentName, put_term};
use super::postings::{self, List, Posting};
use super::roster::{Roster, SortedBytes};
use crate::storage::{Reader, Snapshot};

pub(super) struct Segment {
    pub(super) name: SegmentName,
    pub(super) roster: Roster,
    /// The size of the pages together.
    pub(super) bytes: u64,
    roster_pages: u32,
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
    fn new(name: SegmentName, roster: Roster) -> Self {
        let (first_terms, damaged) = Default::default();
        Self { name, roster, bytes: 0, roster_pages: 0, first_terms, damaged }
    }

    pub(super) fn load(snapshot: &Snapshot, name: SegmentName) -> Result<Self> {
        let mut segment = Self::new(name, Roster::default());
        name.read(snapshot, Page::Head, |head| {
            let mut reader = Reader(head);
            (segment.bytes, segment.roster_pages) = (reader.u64()?, reader.u32()?);
            while !reader.0.is_empty() {
                segment.first_terms.push(reader.term()?)?;
            }
            Some(())
        })?;
        for number in 0..segment.roster_pages {
            name.read(snapshot, Page::Roster(number), |page| segment.roster.read_page(page))?;
        }
        segment.roster.shrink_to_fit();
        Ok(segment)
    }

    pub(super) fn term_pages(&self) -> u32 {
        self.first_terms.len()
    }

    pub(super) fn read_terms(&self, snapshot: &Snapshot, number: u32) -> Result<TermPage> {
        let parse = |body: &[u8]| TermPage::parse(body, self.roster.len());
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
    pub(super) fn condemn(&self) -> Error {
        self.damaged.store(true, Relaxed);
        self.name.damage()
    }

    pub(super) fn is_damaged(&self) -> bool {
        self.damaged.load(Relaxed)
    }

    /// The head's comes first.
    pub(super) fn keys(&self) -> impl Iterator<Item = Bytes> {
        let pages = (0..self.roster_pages).map(Page::Roster);
        let pages = pages.chain((0..self.term_pages()).map(Page::Terms));
        std::iter::once(Page::Head).chain(pages).map(|page| self.name.key(page))
    }
}

/// Writes a segment, term by term.
pub(super) struct SegmentWriter<'a> {
    segment: Segment,
    outlet: &'a mut Outlet,
    page: PageBuilder,
    list: Vec<u8>,
}

impl<'a> SegmentWriter<'a> {
    pub(super) fn new(name: SegmentName, mut roster: Roster, outlet: &'a mut Outlet) -> Self {
        roster.shrink_to_fit();
        let (page, list) = Default::default();
        Self { segment: Segment::new(name, roster), outlet, page, list }
    }

    /// Terms must come in ascending order.
    pub(super) fn add(&mut self, term: &[u8], postings: &[Posting]) -> Result<()> {
        if postings.is_empty() {
            return Ok(());
        }
        self.list.clear();
        postings::encode(postings, &self.segment.roster.lengths, &mut self.list);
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
        let (Segment { name, bytes, first_terms, .. }, outlet) =
            (&mut self.segment, &mut self.outlet);
        let body = std::mem::take(&mut self.page).finish();
        *bytes += body.len() as u64;
        outlet.put(name.write(Page::Terms(first_terms.len() - 1), &body))
    }

    pub(super) fn finish(mut self) -> Result<Segment> {
        if !self.page.is_empty() {
            self.finish_page()?;
        }
        let Self { mut segment, outlet, .. } = self;
        for body in segment.roster.pages() {
            outlet.put(segment.name.write(Page::Roster(segment.roster_pages), &body))?;
            segment.bytes += body.len() as u64;
            segment.roster_pages += 1;
        }
        let mut head = Vec::new();
        head.put_u64_le(segment.bytes);
        head.put_u32_le(segment.roster_pages);
        (0..segment.term_pages()).for_each(|at| put_term(&mut head, segment.first_terms.get(at)));
        // Last, because a power cut keeps a prefix of the writes.
        outlet.put(segment.name.write(Page::Head, &head))?;
        Ok(segment)
    }
}
