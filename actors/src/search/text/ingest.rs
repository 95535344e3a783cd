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
use super::lexicon::{Definition, Lexicon, TERM_BYTES};
use super::postings::Posting;
use super::segment::{Segment, SegmentWriter};
use super::view::{Index, Part, View};
use crate::search::backlog::Claim;
use crate::search::stored::{Found, Stored};
use crate::search::{CollectionId, record};

/// An ingest job ends at either bound, which keeps its memory and its time short.
const DOCUMENTS: usize = 1 << 14;
const JOB_BYTES: usize = 32 << 20;
/// The memory of a posting, as it is collected and then sorted, and of a document in a table.
const POSTING_BYTES: usize = 24;
const ENTRY_BYTES: usize = 96;
/// The most bytes that the indexes together may read of one document.
const DOCUMENT_WORK: usize = 256 << 20;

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
        if builders.is_empty() || builders.iter().map(Builder::bytes).sum::<usize>() >= JOB_BYTES {
            return builders.is_empty();
        }
        match stored.get(id, |found| Ok(take(shared, &stored, &mut builders, found))) {
            Ok(Some(is_taken)) => return is_taken,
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
    let stored = Stored::now(&shared.storage, shared.collection);
    stored.scan(&from, |found| {
        if seen == DOCUMENTS || builder.bytes() >= JOB_BYTES {
            to = Some(found.id.into());
            return Ok(ControlFlow::Break(()));
        }
        seen += 1;
        take(shared, &stored, std::slice::from_mut(&mut builder), found);
        Ok(ControlFlow::Continue(()))
    })?;
    let update = builder.finish(shared.collection, sink)?;
    let updates = vec![Update { built: Some(Progress { from, to }), ..update }];
    Ok(Ingested { updates, ..Ingested::default() })
}

/// Gives a document to each builder, or else sets it aside. Says whether they have it.
fn take(shared: &Shared, stored: &Stored, builders: &mut [Builder<'_>], found: Found<'_>) -> bool {
    let mut room = shared.document_bytes / TERM_BYTES;
    let paths: usize = builders.iter().map(|builder| builder.index.definition.paths()).sum();
    let taken = match paths * found.document.payload_json().len() {
        0..=DOCUMENT_WORK => builders.iter_mut().try_for_each(|it| it.take(found, &mut room)),
        _ => Err(Error::overloaded("it is too large for so many text indexes")),
    };
    let Err(cause) = taken else { return true };
    shared.backlog.set_aside(found.id, stored.snapshot.seq().0, record::about(found.id, cause));
    false
}

/// Inverts documents that come in the order of their ids.
struct Builder<'a> {
    index: &'a Index,
    lexicon: Lexicon<'a>,
    doc_table: DocTable,
    table_bytes: usize,
    /// With the number of each one's term.
    postings: Vec<(u32, Posting)>,
    /// By part.
    superseded: Vec<Vec<u32>>,
}

impl<'a> Builder<'a> {
    fn new(index: &'a Index) -> Self {
        let (lexicon, doc_table) = (Lexicon::open(&index.definition), DocTable::default());
        let superseded = vec![Vec::new(); index.parts.len()];
        Self { index, lexicon, doc_table, table_bytes: 0, postings: Vec::new(), superseded }
    }

    /// About the memory that it holds.
    fn bytes(&self) -> usize {
        self.postings.len() * POSTING_BYTES + self.lexicon.terms() * TERM_BYTES + self.table_bytes
    }

    /// Gives up the live entry for `id` unless it has the version `current`, and says if it has.
    fn supersede(&mut self, id: &[u8], current: Option<Version>) -> bool {
        let Some((part, doc)) = self.index.find(id) else { return false };
        let is_current =
            current == Some(self.index.parts[part].segment.doc_table.versions[doc as usize]);
        self.superseded[part].extend((!is_current).then_some(doc));
        is_current
    }

    /// The document may have as many distinct terms as there is `room` for.
    fn take(&mut self, Found { id, version, document }: Found<'_>, room: &mut usize) -> Result<()> {
        if !self.supersede(id, Some(version)) {
            let length = self.lexicon.read_within(&document, *room)?;
            *room -= self.lexicon.frequencies().len();
            self.table_bytes += ENTRY_BYTES + 2 * id.len();
            let doc = self.doc_table.push(id, version, length).expect("ids ascend, and are few");
            let postings = self.lexicon.frequencies();
            self.postings
                .extend(postings.map(|(term, frequency)| (term, Posting { doc, frequency })));
        }
        Ok(())
    }

    fn finish(self, collection: CollectionId, sink: &mut PageSink) -> Result<Update> {
        let Self { index, lexicon, doc_table, postings, superseded, .. } = self;
        let mut added = None;
        if doc_table.len() > 0 {
            let name = SegmentName::fresh(collection, index.definition.fingerprint);
            let mut writer = SegmentWriter::new(name, doc_table, sink);
            let terms = lexicon.into_terms();
            let (starts, postings) = group_by_term(&postings, terms.len());
            for (term, number) in terms {
                // A term has no postings if its only document was set aside.
                let list = &postings[starts[number as usize]..starts[number as usize + 1]];
                if !list.is_empty() {
                    writer.add(term.as_bytes(), list)?;
                }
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
