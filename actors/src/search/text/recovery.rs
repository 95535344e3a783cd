//! Loads the saved segments and holds them against the records, and finds what no view needs.
//!
//! The work follows the number of documents, never the number of past changes.

use std::cmp::Reverse;
use std::ops::ControlFlow;
use std::sync::Arc;

use bytes::Bytes;
use clewdb_protocol::{ErrorKind, Range, Result};
use foldhash::HashSet;

use super::Shared;
use super::layout::SegmentName;
use super::lexicon::{Definition, Definitions};
use super::mask::{Mask, Members};
use super::segment::Segment;
use super::view::{Index, Part, View};
use crate::search::record;
use crate::search::stored::{Found, Stored};
use crate::storage::{Keyspace, Snapshot};

/// Up to this many documents without an entry join the backlog. Any more are left unbuilt, which
/// takes no memory and holds up no writer.
const MISSING: usize = 1024;

pub(super) fn load(shared: &Shared, definitions: Definitions) -> Result<View> {
    if definitions.is_empty() {
        return Ok(View::new());
    }
    let stored = Stored::now(&shared.storage, shared.collection);
    let mut names = Vec::new();
    walk(shared, &stored.snapshot, |name, _| {
        names.extend(name);
        true
    })?;
    let mut audits = Vec::new();
    for definition in definitions.values() {
        audits.push(Audit::new(&stored.snapshot, definition, &names)?);
    }

    let mut reached = Vec::new();
    let scanned = stored.scan(&[], |found| {
        audits.iter_mut().for_each(|audit| audit.check(&found));
        found.id.clone_into(&mut reached);
        let is_settled = |audit: &Audit| audit.saved.is_empty() && audit.unbuilt.is_some();
        Ok(if audits.iter().all(is_settled) {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        })
    });
    // The node must start to be repaired. Building meets the same fault, reports it and retries.
    if scanned.is_err() {
        audits.iter_mut().for_each(|audit| _ = audit.unbuilt.get_or_insert(reached[..].into()));
    }

    let mut view = View::new();
    for ((name, definition), Audit { saved, missing, unbuilt }) in
        definitions.into_iter().zip(audits)
    {
        shared.backlog.note(missing.iter().map(|id| (&id[..], stored.snapshot.seq().0)));
        let mut index = Index { definition, parts: Vec::new(), unbuilt };
        for Saved { segment, live, .. } in saved {
            index.add(Part { segment: Arc::new(segment), live: Mask::new(live) });
        }
        index.prune();
        view.insert(name, index);
    }
    Ok(view)
}

/// The keys of the collection's postings that belong to no segment of the published view.
pub(super) fn garbage(shared: &Shared) -> Result<Vec<Bytes>> {
    let view = shared.view.load_full();
    let parts = view.values().flat_map(|index| &index.parts);
    let used: HashSet<_> = parts.map(|part| part.segment.name).collect();
    let mut garbage = Vec::new();
    walk(shared, &shared.storage.snapshot(), |name, key| {
        let is_used = name.is_some_and(|name| used.contains(&name));
        garbage.extend((!is_used).then(|| Bytes::copy_from_slice(key)));
        is_used
    })?;
    Ok(garbage)
}

/// Visits the collection's keys. When `visit` returns true, the rest of that segment's are skipped.
fn walk(
    shared: &Shared,
    snapshot: &Snapshot,
    mut visit: impl FnMut(Option<SegmentName>, &[u8]) -> bool,
) -> Result<()> {
    let range = record::range(shared.collection);
    let mut cursor = snapshot.readable_cursor(Keyspace::Postings, &range);
    while let Some(entry) = cursor.next()? {
        let name = SegmentName::of_key(entry.key);
        if visit(name, entry.key)
            && let Some(name) = name
        {
            let segment = Range::prefix(name.prefix());
            let Some(end) = segment.end() else { break };
            cursor.seek(end);
        }
    }
    Ok(())
}

/// Works out, from the records in id order, which of one index's saved entries are live.
struct Audit {
    saved: Vec<Saved>,
    missing: Vec<Vec<u8>>,
    unbuilt: Option<Arc<[u8]>>,
}

struct Saved {
    segment: Segment,
    live: Members,
    next: u32,
}

impl Audit {
    fn new(snapshot: &Snapshot, definition: &Definition, names: &[SegmentName]) -> Result<Self> {
        let mut saved = Vec::new();
        for &name in names.iter().filter(|name| name.index == definition.fingerprint) {
            match Segment::load(snapshot, name) {
                Ok(segment) => {
                    saved.push(Saved {
                        live: Members::of(&segment.doc_table, []),
                        segment,
                        next: 0,
                    });
                }
                // It is damaged, or a crash cut its writing short.
                Err(cause) if cause.kind() == ErrorKind::Corruption => {
                    tracing::debug!(%cause, "leaving a text segment out");
                }
                Err(cause) => return Err(cause),
            }
        }
        // A crash may leave a merge's result beside its sources, and the result should win.
        saved.sort_by_key(|saved| Reverse(saved.segment.doc_table.len()));
        Ok(Self { saved, missing: Vec::new(), unbuilt: None })
    }

    fn check(&mut self, found: &Found<'_>) {
        if self.saved.iter_mut().any(|saved| saved.confirm(found)) {
            return;
        }
        if self.missing.len() < MISSING {
            self.missing.push(found.id.to_vec());
        } else {
            self.unbuilt.get_or_insert_with(|| found.id.into());
        }
    }
}

impl Saved {
    fn confirm(&mut self, found: &Found<'_>) -> bool {
        let doc_table = &self.segment.doc_table;
        while self.next < doc_table.len() && doc_table.ids.get(self.next) < found.id {
            self.next += 1;
        }
        let is_current = doc_table.versions.get(self.next as usize) == Some(&found.version)
            && doc_table.ids.get(self.next) == found.id;
        if is_current {
            self.live.insert(doc_table, self.next);
        }
        is_current
    }
}
