//! Which segments to merge, and the merge itself, which leaves out the entries that are not live.

use std::cmp::Reverse;
use std::sync::Arc;

use clewdb_protocol::Result;

use super::dictionary::TermPage;
use super::doc_table::DocTable;
use super::job::PageSink;
use super::layout::SegmentName;
use super::lexicon::Definition;
use super::postings::{BLOCK, List, MAX_DOCUMENTS, Posting};
use super::segment::{Segment, SegmentWriter};
use super::view::{Index, Part};
use crate::search::CollectionId;
use crate::storage::Snapshot;

/// Keeps a segment's head, and the time that one merge takes, bounded.
const MAX_BYTES: u64 = 256 << 20;

/// How much a merge may rewrite for what it gains.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Pace {
    /// Documents are arriving: each is rewritten about once for every fivefold growth.
    Busy,
    /// None have arrived for a while: few segments and few dead entries make searches fastest.
    Quiet,
}

pub(super) struct Merge {
    pub(super) definition: Arc<Definition>,
    /// As they were when the merge began.
    sources: Vec<Part>,
}

/// A segment's live and dead entries, and the bytes of the live ones.
#[derive(Clone, Copy, Debug)]
pub(super) struct Size {
    pub(super) live: u64,
    pub(super) dead: u64,
    pub(super) bytes: u64,
}

/// The positions of the segments to merge. Following its advice always comes to an end.
pub(super) fn pick(sizes: &[Size], pace: Pace) -> Option<Vec<usize>> {
    let fits = |live, bytes| live <= u64::from(MAX_DOCUMENTS) && bytes <= MAX_BYTES;
    let mut small: Vec<_> = (0..sizes.len()).collect();
    small.retain(|&at| fits(2 * sizes[at].live, 2 * sizes[at].bytes));
    small.sort_by_key(|&at| Reverse(sizes[at].live));

    let mut smaller: u64 = small.iter().map(|&at| sizes[at].live).sum();
    let largest = small.iter().position(|&at| {
        smaller -= sizes[at].live;
        match pace {
            Pace::Busy => 4 * sizes[at].live <= smaller,
            Pace::Quiet => sizes[at].live <= 8 * smaller,
        }
    });
    if let Some(largest) = largest {
        let (mut live, mut bytes) = (0, 0);
        let chosen = small[largest..].iter().copied().take_while(|&at| {
            (live, bytes) = (live + sizes[at].live, bytes + sizes[at].bytes);
            fits(live, bytes)
        });
        return Some(chosen.collect());
    }
    let live_per_dead = if pace == Pace::Busy { 1 } else { 9 };
    sizes.iter().position(|size| size.dead * live_per_dead > size.live).map(|at| vec![at])
}

impl Merge {
    pub(super) fn plan(index: &Index, pace: Pace) -> Option<Self> {
        let size = |part: &Part| {
            let (live, all) = (u64::from(part.count()), u64::from(part.segment.doc_table.len()));
            Size { live, dead: all - live, bytes: part.segment.bytes.min(MAX_BYTES) * live / all }
        };
        let chosen = pick(&Vec::from_iter(index.parts.iter().map(size)), pace)?;
        let sources = chosen.into_iter().map(|at| index.parts[at].clone()).collect();
        Some(Self { definition: Arc::clone(&index.definition), sources })
    }

    pub(super) fn write(
        &self,
        collection: CollectionId,
        snapshot: &Snapshot,
        sink: &mut PageSink,
    ) -> Result<Part> {
        let (doc_table, mut sources) = self.renumber(snapshot);
        let name = SegmentName::fresh(collection, self.definition.fingerprint);
        let mut writer = SegmentWriter::new(name, doc_table, sink);
        let (mut term, mut postings) = (Vec::new(), Vec::new());
        loop {
            sources.iter_mut().try_for_each(|source| source.turn_page(&term))?;
            let Some(least) = sources.iter().filter_map(|it| Some(it.entry()?.0)).min() else {
                return writer.finish().map(Part::whole);
            };
            least.clone_into(&mut term);
            postings.clear();
            sources.iter_mut().try_for_each(|source| source.take(&term, &mut postings))?;
            // Each source gives an ascending run, and the stable sort merges runs.
            postings.sort_by_key(|posting| posting.doc);
            writer.add(&term, &postings)?;
        }
    }

    fn renumber<'a>(&'a self, snapshot: &'a Snapshot) -> (DocTable, Vec<Source<'a>>) {
        let (mut entries, mut sources) = (Vec::new(), Vec::new());
        for (source, Part { segment, live }) in (0_u32..).zip(&self.sources) {
            entries.extend(
                live.members.iter().map(|doc| (segment.doc_table.ids.get(doc), source, doc)),
            );
            let numbers = vec![None; segment.doc_table.len() as usize];
            sources.push(Source { segment, snapshot, numbers, page: None, next_page: 0, at: 0 });
        }
        entries.sort();
        let mut doc_table = DocTable::default();
        for (id, source, doc) in entries {
            let (source, doc) = (&mut sources[source as usize], doc as usize);
            let DocTable { versions, lengths, .. } = &source.segment.doc_table;
            let number = doc_table.push(id, versions[doc], lengths[doc]);
            source.numbers[doc] = Some(number.expect("an id has one live entry"));
        }
        (doc_table, sources)
    }

    /// Puts `merged` in the place of the sources, less the entries that have died meanwhile.
    pub(super) fn apply(self, mut merged: Part, index: &mut Index) {
        for Part { segment, live: before } in self.sources {
            match index.position(&segment).map(|at| index.parts.remove(at)) {
                Some(now) => {
                    merged.retire_like(&segment, before.members.without(&now.live.members))
                }
                None => merged.retire_like(&segment, before.members.iter()),
            }
        }
        index.add(merged);
    }
}

/// Reads a segment's terms in order.
struct Source<'a> {
    segment: &'a Segment,
    snapshot: &'a Snapshot,
    /// The number in the merged segment of each live document.
    numbers: Vec<Option<u32>>,
    page: Option<TermPage>,
    next_page: u32,
    at: usize,
}

impl Source<'_> {
    fn entry(&self) -> Option<(&[u8], List<'_>)> {
        self.page.as_ref()?.get(self.at)
    }

    /// Reads the next page if this one is used up. Its terms must lie above `written`.
    fn turn_page(&mut self, written: &[u8]) -> Result<()> {
        if self.entry().is_none() && self.next_page < self.segment.term_pages() {
            self.page = Some(self.segment.read_terms(self.snapshot, self.next_page)?);
            (self.next_page, self.at) = (self.next_page + 1, 0);
            if self.entry().is_none_or(|(first, _)| first <= written) {
                return Err(self.segment.mark_damaged());
            }
        }
        Ok(())
    }

    fn take(&mut self, term: &[u8], out: &mut Vec<Posting>) -> Result<()> {
        let Some((_, list)) = self.entry().filter(|entry| entry.0 == term) else { return Ok(()) };
        let (mut docs, mut frequencies) = ([0; BLOCK], [0; BLOCK]);
        for block in list {
            let docs = block.documents(&mut docs).ok_or_else(|| self.segment.mark_damaged())?;
            block.frequencies(&mut frequencies);
            out.extend(docs.iter().zip(&frequencies).filter_map(|(&doc, &frequency)| {
                Some(Posting { doc: self.numbers[doc as usize]?, frequency })
            }));
        }
        self.at += 1;
        Ok(())
    }
}
