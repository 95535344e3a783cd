//! The index as searches see it: which documents there are, and which node stands for each vector.
//!
//! The tables of a view never change. Its graph does, but only by gaining nodes that the view does
//! not know and losing ones that were dead in a later view.

use std::collections::BTreeMap;
use std::sync::Arc;

use clewdb_protocol::partition::PartitionId;
use clewdb_protocol::{Schema, VectorSpec};
use smallvec::SmallVec;

use super::paged::Paged;
use crate::search::hnsw::{Graph, NO_NODE, Node};
use crate::search::quantization::Codes;

/// A document's place in the table, from 1. It is reused after the document is deleted.
pub(in crate::search) type DocNumber = u32;

pub(super) const NO_DOCUMENT: DocNumber = 0;
/// The owner of a node that walks still pass through, though it stands for no document.
pub(super) const DEAD: DocNumber = DocNumber::MAX;

/// The byte form of an id.
pub(in crate::search) type IdBytes = SmallVec<[u8; 48]>;

/// An id in sixteen bytes. An empty one marks a free place.
#[derive(Clone)]
pub(super) enum Id {
    /// The byte form of a number, less its leading zero.
    Short([u8; 8]),
    Long(Arc<[u8]>),
}

impl Default for Id {
    fn default() -> Self {
        Self::Long(Arc::default())
    }
}

#[derive(Clone, Default)]
pub(in crate::search) struct View {
    pub(super) ids: Paged<Id>,
    /// Known for the documents that searches may count on. One that has an id and no partition came
    /// from the saved file, and has yet to be found in storage.
    pub(super) partitions: Paged<Option<PartitionId>>,
    /// How many documents have a partition.
    pub(in crate::search) documents: usize,
    /// The heap that the long ids take.
    pub(super) id_bytes: usize,
    pub(in crate::search) vectors: BTreeMap<String, VectorView>,
    /// The ids from this one on have not been compared with storage since the start.
    pub(in crate::search) unswept: Option<Arc<[u8]>>,
    /// The schema that the indexer has taken up.
    pub(in crate::search) schema: Arc<Schema>,
    /// Whether a sweep, a consolidation or a requantization is under way, or may be about to be.
    pub(in crate::search) is_busy: bool,
    /// How many documents the payload indexes do without.
    pub(super) aside: u64,
    /// Of the records that have been indexed since the start: their number, their bytes together,
    /// and those of the largest.
    pub(in crate::search) records_seen: (usize, usize, usize),
}

/// A document's place among those that have one and the same vector.
#[derive(Clone, Copy, Default)]
pub(super) struct Member {
    pub(super) node: Node,
    pub(super) previous: DocNumber,
    pub(super) next: DocNumber,
}

/// One named vector. Identical vectors share a node, so no number of them can crowd the graph.
#[derive(Clone)]
pub(in crate::search) struct VectorView {
    pub(in crate::search) spec: VectorSpec,
    pub(in crate::search) graph: Arc<Graph>,
    pub(in crate::search) codes: Arc<Codes>,
    /// By node: its first document, [`DEAD`], or [`NO_DOCUMENT`] if no link leads to it.
    pub(super) owners: Paged<DocNumber>,
    /// By node: the hash of its vector's bytes.
    pub(super) hashes: Paged<u64>,
    /// By document.
    pub(super) members: Paged<Member>,
    /// The nodes that stand for a document.
    pub(in crate::search) live_nodes: usize,
    /// False while it is being built for documents that were there before it.
    pub(in crate::search) complete: bool,
    /// Keeps the nodes that are unlinked from now on from being reused while this view is read.
    pub(super) epoch: Arc<()>,
}

impl View {
    pub(super) fn unswept() -> Self {
        Self { unswept: Some(Arc::default()), is_busy: true, ..Self::default() }
    }

    pub(in crate::search) fn numbers(&self) -> std::ops::Range<DocNumber> {
        1..self.ids.end()
    }

    /// Empty if no document has this number.
    pub(in crate::search) fn id(&self, number: DocNumber) -> IdBytes {
        match self.ids.find(number) {
            Some(&Id::Short([a, b, c, d, e, f, g, h])) => {
                IdBytes::from_slice(&[0, a, b, c, d, e, f, g, h])
            }
            Some(Id::Long(bytes)) => IdBytes::from_slice(bytes),
            None => IdBytes::new(),
        }
    }

    /// The memory of an id that [`id`](Self::id) returns, on average.
    pub(in crate::search) fn mean_id_bytes(&self) -> usize {
        size_of::<IdBytes>() + self.id_bytes / self.documents.max(1)
    }

    /// Gives a number its id, or with an empty id frees it.
    pub(super) fn set_id(&mut self, number: DocNumber, id: &[u8]) {
        let heap = |id: &Id| match id {
            // An `Arc` has two counters, and the allocator rounds up and adds a word of its own.
            Id::Long(bytes) if !bytes.is_empty() => (bytes.len() + 24).next_multiple_of(16),
            _ => 0,
        };
        let new = match *id {
            [] => Id::default(),
            [0, a, b, c, d, e, f, g, h] => Id::Short([a, b, c, d, e, f, g, h]),
            _ => Id::Long(id.into()),
        };
        self.id_bytes += heap(&new);
        self.id_bytes -= heap(&std::mem::replace(self.ids.edit(number), new));
    }

    /// Asks for the memory of a document's id and partition.
    #[inline]
    pub(in crate::search) fn prefetch(&self, number: DocNumber) {
        self.ids.prefetch(number);
        self.partitions.prefetch(number);
    }

    /// The partition of a document that searches may count on.
    #[inline]
    pub(in crate::search) fn partition(&self, number: DocNumber) -> Option<PartitionId> {
        self.partitions.get(number)
    }

    pub(super) fn set_partition(&mut self, number: DocNumber, partition: Option<PartitionId>) {
        let before = self.partition(number);
        if before != partition {
            *self.partitions.edit(number) = partition;
            self.documents += usize::from(partition.is_some());
            self.documents -= usize::from(before.is_some());
        }
    }

    /// The memory that the tables, graphs and codes take, and about that of the two hash tables.
    pub(in crate::search) fn heap_bytes(&self) -> usize {
        let table = |items: u32| (items as usize * 8 / 7).next_power_of_two() * 5;
        let of_vector = |vector: &VectorView| {
            let VectorView { graph, codes, owners, hashes, members, .. } = vector;
            let nodes = owners.end() as usize;
            let tables = owners.heap_bytes() + hashes.heap_bytes() + members.heap_bytes();
            let codes = nodes * codes.codec.code_bytes() + codes.codec.heap_bytes();
            graph.heap_bytes(nodes) + codes + tables + table(owners.end())
        };
        let documents = self.ids.heap_bytes() + self.id_bytes + self.partitions.heap_bytes();
        documents + table(self.ids.end()) + self.vectors.values().map(of_vector).sum::<usize>()
    }
}

impl VectorView {
    /// The node of a document's vector, if it has one.
    #[inline]
    pub(in crate::search) fn node(&self, number: DocNumber) -> Option<Node> {
        Some(self.members.get(number).node).filter(|&node| node != NO_NODE)
    }

    #[inline]
    pub(in crate::search) fn is_live(&self, node: Node) -> bool {
        // Where nothing is deleted, a walk is spared a cache miss for each node.
        if self.live_nodes + 1 == self.owners.end() as usize {
            return (1..self.owners.end()).contains(&node);
        }
        !matches!(self.owners.get(node), NO_DOCUMENT | DEAD)
    }

    /// The first of a node's documents, having asked for the memory that leads to the others.
    #[inline]
    pub(in crate::search) fn prefetch_documents(&self, node: Node) -> DocNumber {
        let first = self.owners.get(node);
        self.members.prefetch(first);
        first
    }

    /// The documents that a node stands for.
    #[inline]
    pub(in crate::search) fn documents(&self, node: Node) -> impl Iterator<Item = DocNumber> {
        let (mut next, mut last) = (self.owners.get(node), None);
        std::iter::from_fn(move || {
            // The chain is followed only on demand: most callers stop at the first document.
            if let Some(last) = last {
                next = self.members.get(last).next;
            }
            last = Some(next).filter(|next| !matches!(*next, NO_DOCUMENT | DEAD));
            last
        })
    }

    /// Whether links may lead to this node, so that its code must be kept.
    pub(super) fn is_in_use(&self, node: Node) -> bool {
        self.owners.get(node) != NO_DOCUMENT
    }
}
