//! The state that the actor publishes: each index's segments, and which of their entries are live.
//!
//! Within an index an id has at most one live entry.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::lexicon::Definition;
use super::mask::{Mask, Members};
use super::segment::Segment;

/// The indexes by name.
pub(super) type View = BTreeMap<String, Index>;

#[derive(Clone)]
pub(super) struct Index {
    pub(super) definition: Arc<Definition>,
    /// Largest first, so that a search raises its threshold early.
    pub(super) parts: Vec<Part>,
    /// Documents from this id on may lack an entry although they are not in the backlog.
    pub(super) unbuilt: Option<Arc<[u8]>>,
}

#[derive(Clone)]
pub(super) struct Part {
    pub(super) segment: Arc<Segment>,
    pub(super) live: Arc<Mask>,
}

impl Part {
    pub(super) fn whole(segment: Segment) -> Self {
        let live = Mask::new(Members::of(&segment.doc_table, 0..segment.doc_table.len()));
        Self { segment: Arc::new(segment), live }
    }

    pub(super) fn count(&self) -> u32 {
        self.live.members.count
    }

    /// The live entry for `id`.
    pub(super) fn find(&self, id: &[u8]) -> Option<u32> {
        self.segment.doc_table.find(id).filter(|&doc| self.live.members.contains(doc))
    }

    pub(super) fn retire(&mut self, docs: impl IntoIterator<Item = u32>) {
        let mut docs = docs.into_iter().peekable();
        if docs.peek().is_some() {
            let mut members = self.live.members.clone();
            docs.for_each(|doc| members.remove(&self.segment.doc_table, doc));
            self.live = Mask::new(members);
        }
    }

    /// Retires the entries here whose ids are those of `docs` in `elsewhere`.
    pub(super) fn retire_like(&mut self, elsewhere: &Segment, docs: impl Iterator<Item = u32>) {
        let here = docs.filter_map(|doc| self.find(elsewhere.doc_table.ids.get(doc)));
        self.retire(here.collect::<Vec<_>>());
    }
}

impl Index {
    pub(super) fn unbuilt(definition: Arc<Definition>) -> Self {
        Self { definition, parts: Vec::new(), unbuilt: Some(Arc::from(Vec::new())) }
    }

    /// The position of the part with the live entry for `id`, and that entry.
    pub(super) fn find(&self, id: &[u8]) -> Option<(usize, u32)> {
        self.parts.iter().enumerate().find_map(|(at, part)| Some((at, part.find(id)?)))
    }

    pub(super) fn position(&self, segment: &Segment) -> Option<usize> {
        self.parts.iter().position(|part| part.segment.name == segment.name)
    }

    pub(super) fn add(&mut self, part: Part) {
        let at = self.parts.iter().take_while(|other| other.count() >= part.count()).count();
        self.parts.insert(at, part);
    }

    pub(super) fn is_damaged(&self) -> bool {
        self.parts.iter().any(|part| part.segment.is_damaged())
    }

    /// Drops the parts that are empty or damaged. The documents of the latter become unbuilt.
    pub(super) fn prune(&mut self) {
        let before = std::mem::take(&mut self.parts);
        for part in before.into_iter().filter(|part| part.count() > 0) {
            if part.segment.is_damaged() {
                self.unbuilt = Some(Arc::from(Vec::new()));
            } else {
                self.parts.push(part);
            }
        }
    }
}
