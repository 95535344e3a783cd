//! One search's reading of an index: its segments, and the records that they do not cover.

use std::ops::ControlFlow;
use std::sync::Arc;

use clewdb_protocol::partition::{PartitionId, PartitionSet};
use clewdb_protocol::version::Version;
use clewdb_protocol::{Error, Result, memory, turns};
use smallvec::SmallVec;

use super::bm25::{self, Points, TextStats, Weight};
use super::floor::floor;
use super::lexicon::{Definition, Lexicon, QueryTerm};
use super::mask::Mask;
use super::maxscore::{Collector, Window};
use super::postings::{Cursor, Unsound};
use super::segment::{HeldList, Segment};
use super::view::{Index, Part};
use super::{Predicate, Shared};
use crate::search::Candidate;
use crate::search::backlog::Pending;
use crate::search::score::Best;
use crate::search::stored::{Found, Stored};

/// Matching records that a search keeps from counting them to scoring them. Past this many, it
/// reads them all again.
const KEPT_RECORDS: usize = 1 << 16;

pub(super) struct Reading<'a> {
    shared: &'a Shared,
    pending: &'a Pending,
    index: &'a Index,
    stored: &'a Stored,
}

/// What one query sees of one segment.
struct Visible<'a> {
    segment: &'a Segment,
    mask: Arc<Mask>,
    /// The members of the mask whose ids are in the backlog, ascending.
    hidden: Vec<u32>,
    /// With the position of each list's term in the query.
    lists: Vec<(usize, HeldList)>,
}

/// The lists of a query with no more terms than this are taken to be in the cache.
const FEW_TERMS: usize = 32;
/// What finding a term in a segment costs beside the bytes of its list.
const LOOKUP_WORK: usize = 256;
/// How many times as long it takes to analyse a text as to read it.
const ANALYSIS_WORK: usize = 32;

/// A record that has one of the query's terms.
struct Unindexed {
    id: SmallVec<[u8; 24]>,
    version: Version,
    length: u32,
    frequencies: SmallVec<[(u32, u32); 4]>,
}

impl Reading<'_> {
    /// Runs `read` on the index called `name`, and again without any segment that proves damaged.
    pub(super) fn run<T>(
        shared: &Shared,
        name: &str,
        mut read: impl FnMut(&Reading<'_>) -> Result<T>,
    ) -> Result<T> {
        let pending = &shared.backlog.pending();
        // Pages are erased only after the view that names them has been replaced.
        let (view, stored) = loop {
            let view = shared.view.load_full();
            let stored = Stored::now(&shared.storage, shared.collection);
            if Arc::ptr_eq(&view, &shared.view.load()) {
                break (view, stored);
            }
        };
        let index = view.get(name).ok_or_else(|| no_such_index(name, view.keys()))?;
        let mut index = std::borrow::Cow::Borrowed(index);
        loop {
            if index.is_damaged() {
                shared.damaged.notify_one();
                index.to_mut().prune();
            }
            match read(&Reading { shared, pending, index: &index, stored: &stored }) {
                Err(_) if index.is_damaged() => {}
                outcome => return outcome,
            }
        }
    }

    pub(super) fn definition(&self) -> &Arc<Definition> {
        &self.index.definition
    }

    pub(super) fn stats(&self, text: &str, partitions: &PartitionSet) -> Result<TextStats> {
        let terms = self.index.definition.query(text);
        self.count(&terms, &self.segments(&terms, partitions)?, partitions, |_| {})
    }

    pub(super) fn rank(
        &self,
        text: &str,
        k: usize,
        partitions: &PartitionSet,
        stats: Option<&TextStats>,
        allows: Option<Predicate<'_>>,
    ) -> Result<Vec<Candidate>> {
        let terms = self.index.definition.query(text);
        if terms.is_empty() || k == 0 {
            return Ok(Vec::new());
        }
        let segments = self.segments(&terms, partitions)?;
        let mut kept = stats.is_none().then(Vec::new);
        let keep = |record| match &mut kept {
            Some(records) if records.len() < KEPT_RECORDS => records.push(record),
            _ => kept = None,
        };
        let weights = match stats {
            Some(stats) => Weight::of_each(&terms, stats),
            None => Weight::of_each(&terms, &self.count(&terms, &segments, partitions, keep)?),
        };

        let (mut top, mut window) = (Top { best: Best::new(k), floor: 0, allows }, Window::new());
        for visible in &segments {
            let lists = visible.lists.iter().map(|(term, held)| (held.list(), weights[*term]));
            let lengths = &visible.segment.doc_table.lengths;
            // A filter might turn away the documents that the floor rests on.
            if top.allows.is_none() && top.best.vacancies() > 0 {
                let floor = floor(lists.clone(), lengths, k, |doc| visible.shows(doc));
                top.floor = top.floor.max(floor.map_err(|Unsound| visible.segment.mark_damaged())?);
            }
            let searched = window.search(lists, lengths, &mut Hits { visible, top: &mut top });
            searched
                .map_err(|Stop(cause)| cause.unwrap_or_else(|| visible.segment.mark_damaged()))?;
        }
        let mut offer = |record: Unindexed| {
            let score = bm25::total(&weights, record.length, record.frequencies.into_iter());
            score.map_or(Ok(()), |score| top.offer(&record.id, record.version, score))
        };
        match kept {
            Some(records) => records.into_iter().try_for_each(offer)?,
            None => self.records(&terms, partitions, &mut offer)?,
        }
        Ok(top.best.into_ranking())
    }

    fn segments(&self, terms: &[QueryTerm], partitions: &PartitionSet) -> Result<Vec<Visible<'_>>> {
        let mut segments = Vec::with_capacity(self.index.parts.len());
        for Part { segment, live } in &self.index.parts {
            let mask = live.within(&segment.doc_table, partitions);
            let listed = self.pending.ids().filter_map(|id| segment.doc_table.find(id));
            let mut hidden: Vec<_> = listed.filter(|&doc| mask.members.contains(doc)).collect();
            hidden.sort_unstable();
            let mut lists = Vec::with_capacity(terms.len());
            for (at, term) in terms.iter().enumerate() {
                let held = segment.find(&term.text, &self.stored.snapshot, &self.shared.cache)?;
                // A list keeps its page in memory, also after the cache has let go of it.
                let bytes = held.as_ref().map_or(0, |held| held.list().bytes());
                turns::checkpoint(bytes + LOOKUP_WORK)?;
                memory::charge(if terms.len() > FEW_TERMS { bytes } else { 0 })?;
                lists.extend(held.map(|held| (at, held)));
            }
            segments.push(Visible { segment, mask, hidden, lists });
        }
        Ok(segments)
    }

    fn count(
        &self,
        terms: &[QueryTerm],
        segments: &[Visible<'_>],
        partitions: &PartitionSet,
        mut matching: impl FnMut(Unindexed),
    ) -> Result<TextStats> {
        let (mut stats, mut frequencies) = (TextStats::default(), vec![0; terms.len()]);
        for visible in segments {
            let counted = visible.count(terms, &mut stats, &mut frequencies);
            counted.map_err(|Unsound| visible.segment.mark_damaged())?;
        }
        self.records(terms, partitions, &mut |record| {
            stats.documents += u64::from(record.length > 0);
            stats.length += u64::from(record.length);
            record.frequencies.iter().for_each(|&(term, _)| frequencies[term as usize] += 1);
            if !record.frequencies.is_empty() {
                matching(record);
            }
            Ok(())
        })?;
        stats.frequencies = terms.iter().map(|term| term.text.clone()).zip(frequencies).collect();
        Ok(stats)
    }

    /// Visits the documents in `partitions` that no visible entry stands for.
    fn records(
        &self,
        terms: &[QueryTerm],
        partitions: &PartitionSet,
        visit: &mut impl FnMut(Unindexed) -> Result<()>,
    ) -> Result<()> {
        if self.pending.is_empty() && self.index.unbuilt.is_none() {
            return Ok(());
        }
        let mut lexicon = Lexicon::closed(&self.index.definition, terms);
        let mut read = |Found { id, version, document }: Found<'_>| {
            turns::checkpoint(ANALYSIS_WORK * document.payload_json().len())?;
            let (id, length) = (SmallVec::from_slice(id), lexicon.read(&document));
            visit(Unindexed { id, version, length, frequencies: lexicon.frequencies().collect() })
        };
        let is_wanted = |id: &[u8]| partitions.contains(PartitionId::of(id));
        for id in self.pending.ids().filter(|id| is_wanted(id)) {
            self.stored.get(id, &mut read)?;
        }
        let Some(from) = &self.index.unbuilt else { return Ok(()) };
        self.stored.scan(from, |found| {
            let id = found.id;
            if is_wanted(id) && !self.pending.contains(id) && self.index.find(id).is_none() {
                read(found)?;
            }
            Ok(ControlFlow::Continue(()))
        })
    }
}

impl Visible<'_> {
    #[inline]
    fn shows(&self, doc: u32) -> bool {
        self.mask.members.contains(doc) && self.hidden.binary_search(&doc).is_err()
    }

    fn count(
        &self,
        terms: &[QueryTerm],
        stats: &mut TextStats,
        frequencies: &mut [u64],
    ) -> Result<(), Unsound> {
        let (doc_table, members) = (&self.segment.doc_table, &self.mask.members);
        let hidden = || self.hidden.iter().map(|&doc| u64::from(doc_table.lengths[doc as usize]));
        stats.documents += members.documents - hidden().filter(|&length| length > 0).count() as u64;
        stats.length += members.length - hidden().sum::<u64>();
        for (term, held) in &self.lists {
            let mut count = self.mask.frequency(doc_table, &terms[*term].text, held.list())?;
            if !self.hidden.is_empty() {
                let mut cursor = Cursor::new(held.list());
                for &doc in &self.hidden {
                    count -= u32::from(cursor.seek(doc)? == Some(doc));
                }
            }
            frequencies[*term] += u64::from(count);
        }
        Ok(())
    }
}

struct Top<'a> {
    best: Best,
    /// No hit has fewer points.
    floor: Points,
    allows: Option<Predicate<'a>>,
}

impl Top<'_> {
    fn offer(&mut self, id: &[u8], version: Version, score: f32) -> Result<()> {
        if self.best.wants(score) && self.allows.as_mut().map_or(Ok(true), |allows| allows(id))? {
            self.best.offer(id, version, score)?;
        }
        Ok(())
    }
}

struct Hits<'a, 'p> {
    visible: &'a Visible<'a>,
    top: &'a mut Top<'p>,
}

/// Why a segment's search ended early. It has no cause if the segment itself is at fault.
struct Stop(Option<Error>);

impl From<Unsound> for Stop {
    fn from(_: Unsound) -> Self {
        Self(None)
    }
}

impl Collector for Hits<'_, '_> {
    type Error = Stop;

    fn threshold(&self) -> Points {
        self.top.best.threshold().map_or(0, bm25::points_to_match).max(self.top.floor)
    }

    #[inline]
    fn is_visible(&self, doc: u32) -> bool {
        self.visible.shows(doc)
    }

    fn collect(&mut self, doc: u32, points: Points) -> Result<(), Stop> {
        let doc_table = &self.visible.segment.doc_table;
        let (id, version) = (doc_table.ids.get(doc), doc_table.versions[doc as usize]);
        self.top.offer(id, version, bm25::score(points)).map_err(|cause| Stop(Some(cause)))
    }
}

fn no_such_index<'a>(name: &str, known: impl Iterator<Item = &'a String>) -> Error {
    let describe = |name: &str| match name {
        "" => "the default text index".to_owned(),
        _ => format!("the text index {name:?}"),
    };
    Error::invalid(match known.map(|name| describe(name)).collect::<Vec<_>>().join(" or ") {
        known if known.is_empty() => {
            "the collection has no text index; declare a text field to search by words".to_owned()
        }
        known => format!("{} is not in the collection; use {known}", describe(name)),
    })
}
