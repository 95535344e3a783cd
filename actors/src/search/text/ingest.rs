//! Makes new segments from records: those in the backlog, or the next of an unbuilt range.
//!
//! One ingest job runs at a time. It works on a view that may be old by the time it is applied.

use std::ops::ControlFlow;
use std::sync::Arc;

use clewdb_protocol::version::Version;
use clewdb_protocol::{Error, Result};

use super::Shared;
use super::doc_table::DocTable;
use super::job::PageSink;
use super::layout::SegmentName;
use super::lexicon::{Definition, Lexicon};
use super::postings::Posting;
use super::segment::{Segment, SegmentWriter};
use super::view::{Index, Part, View};
use crate::search::CollectionId;
use crate::search::backlog::Claim;
use crate::search::stored::{Found, Stored};

/// An ingest job ends at either bound, which keeps its memory and its time short.
const DOCUMENTS: usize = 1 << 14;
const POSTINGS: usize = 1 << 20;

#[derive(Default)]
pub(super) struct Ingested {
    pub(super) updates: Vec<Update>,
    /// The changes that the updates cover.
    pub(super) claim: Option<Claim>,
    /// Why some records stay in the backlog.
    pub(super) unreadable: Option<Error>,
}

/// What an ingest job does to one index.
pub(super) struct Update {
    pub(super) definition: Arc<Definition>,
    pub(super) added: Option<Part>,
    superseded: Vec<(Arc<Segment>, Vec<u32>)>,
    built: Option<Progress>,
}

struct Progress {
    from: Arc<[u8]>,
    to: Option<Arc<[u8]>>,
}

impl Update {
    pub(super) fn apply(self, index: &mut Index) {
        for (segment, docs) in self.superseded {
            match index.position(&segment) {
                Some(at) => index.parts[at].retire(docs),
                // A merge has moved the entries.
                None => (index.parts.iter_mut())
                    .for_each(|part| part.retire_like(&segment, docs.iter().copied())),
            }
        }
        self.added.into_iter().for_each(|part| index.add(part));
        // Damage may have made the whole index unbuilt again meanwhile.
        if let Some(Progress { from, to }) = self.built
            && index.unbuilt.as_ref().is_some_and(|unbuilt| Arc::ptr_eq(unbuilt, &from))
        {
            index.unbuilt = to;
        }
    }
}

/// Indexes the oldest changes in the backlog.
pub(super) fn absorb(shared: &Shared, view: &View, sink: &mut PageSink) -> Result<Ingested> {
    let stored = Stored::now(&shared.storage, shared.collection);
    let mut claim = shared.backlog.oldest(DOCUMENTS, stored.snapshot.seq().0);
    let mut builders: Vec<_> = view.values().map(Builder::new).collect();
    let mut unreadable = None;
    claim.retain(|id| {
        if builders.is_empty() || builders.iter().any(Builder::is_full) {
            return builders.is_empty();
        }
        let take = |found: Found<'_>| builders.iter_mut().try_for_each(|it| it.take(found));
        match stored.get(id, take) {
            Ok(Some(())) => {}
            Ok(None) => builders.iter_mut().for_each(|builder| _ = builder.supersede(id, None)),
            Err(cause) => {
                unreadable = Some(cause);
                return false;
            }
        }
        true
    });
    let updates = builders.into_iter().map(|builder| builder.finish(shared.collection, sink));
    Ok(Ingested { updates: updates.collect::<Result<_>>()?, claim: Some(claim), unreadable })
}

/// Indexes the first documents of the unbuilt range.
pub(super) fn build(shared: &Shared, index: &Index, sink: &mut PageSink) -> Result<Ingested> {
    let Some(from) = index.unbuilt.clone() else { return Ok(Ingested::default()) };
    let (mut builder, mut to, mut seen) = (Builder::new(index), None, 0);
    Stored::now(&shared.storage, shared.collection).scan(&from, |found| {
        if seen == DOCUMENTS || builder.is_full() {
            to = Some(found.id.into());
            return Ok(ControlFlow::Break(()));
        }
        seen += 1;
        builder.take(found).map(ControlFlow::Continue)
    })?;
    let update = builder.finish(shared.collection, sink)?;
    let updates = vec![Update { built: Some(Progress { from, to }), ..update }];
    Ok(Ingested { updates, ..Ingested::default() })
}

/// Inverts documents that come in the order of their ids.
struct Builder<'a> {
    index: &'a Index,
    lexicon: Lexicon<'a>,
    doc_table: DocTable,
    /// With the number of each one's term.
    postings: Vec<(u32, Posting)>,
    /// By part.
    superseded: Vec<Vec<u32>>,
}

impl<'a> Builder<'a> {
    fn new(index: &'a Index) -> Self {
        let (lexicon, doc_table) = (Lexicon::open(&index.definition), DocTable::default());
        let superseded = vec![Vec::new(); index.parts.len()];
        Self { index, lexicon, doc_table, postings: Vec::new(), superseded }
    }

    fn is_full(&self) -> bool {
        self.postings.len() >= POSTINGS
    }

    /// Gives up the live entry for `id` unless it has the version `current`, and says if it has.
    fn supersede(&mut self, id: &[u8], current: Option<Version>) -> bool {
        let Some((part, doc)) = self.index.find(id) else { return false };
        let is_current =
            current == Some(self.index.parts[part].segment.doc_table.versions[doc as usize]);
        self.superseded[part].extend((!is_current).then_some(doc));
        is_current
    }

    fn take(&mut self, Found { id, version, document }: Found<'_>) -> Result<()> {
        if !self.supersede(id, Some(version)) {
            let length = self.lexicon.read(&document)?;
            let doc = self.doc_table.push(id, version, length).expect("ids ascend, and are few");
            let postings = self.lexicon.frequencies();
            self.postings
                .extend(postings.map(|(term, frequency)| (term, Posting { doc, frequency })));
        }
        Ok(())
    }

    fn finish(self, collection: CollectionId, sink: &mut PageSink) -> Result<Update> {
        let Self { index, lexicon, doc_table, postings, superseded } = self;
        let mut added = None;
        if doc_table.len() > 0 {
            let name = SegmentName::fresh(collection, index.definition.fingerprint);
            let mut writer = SegmentWriter::new(name, doc_table, sink);
            let terms = lexicon.into_terms();
            let (starts, postings) = group_by_term(&postings, terms.len());
            for (term, number) in terms {
                let number = number as usize;
                writer.add(term.as_bytes(), &postings[starts[number]..starts[number + 1]])?;
            }
            added = Some(Part::whole(writer.finish()?));
        }
        let segments = index.parts.iter().map(|part| Arc::clone(&part.segment));
        let superseded = segments.zip(superseded).filter(|(_, docs)| !docs.is_empty()).collect();
        Ok(Update { definition: Arc::clone(&index.definition), added, superseded, built: None })
    }
}

/// A stable counting sort. Also returns where each term's postings start, and the last one's end.
fn group_by_term(postings: &[(u32, Posting)], terms: usize) -> (Vec<usize>, Vec<Posting>) {
    let mut edges = vec![0; terms + 1];
    postings.iter().for_each(|(term, _)| edges[*term as usize] += 1);
    (1..=terms).for_each(|term| edges[term] += edges[term - 1]);
    let mut grouped = vec![Posting { doc: 0, frequency: 0 }; postings.len()];
    for &(term, posting) in postings.iter().rev() {
        edges[term as usize] -= 1;
        grouped[edges[term as usize]] = posting;
    }
    (edges, grouped)
}
