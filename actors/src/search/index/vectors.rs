//! The writer's side of one named vector: which nodes are live, dead or free, and adding new ones.
//!
//! A node is *live* while a document has its vector, *dead* until
//! [consolidation](super::consolidation) has removed every link to it, *retired* until no search
//! can still be on it, and then *free*.

use std::collections::VecDeque;
use std::sync::Arc;

use clewdb_protocol::{Quantization, Result, VectorSpec};
use hashbrown::HashTable;

use super::consolidation::Consolidation;
use super::requantization::Requantization;
use super::view::{DEAD, Member, NO_DOCUMENT};
use super::{Buffers, DocNumber, VectorView};
use crate::search::hnsw::{Graph, Linker, NO_NODE, Node};
use crate::search::kernels::Kernels;
use crate::search::parallel;
use crate::search::quantization::{Codec, Codes, Encoding, Space};
use crate::search::record::StoredFloat;

const FIRST_CAPACITY: usize = 1024;

pub(super) struct VectorIndex {
    pub(super) view: VectorView,
    /// The live nodes, by the hash of their vectors.
    by_hash: HashTable<Node>,
    pub(super) dead: Vec<Node>,
    /// Each group waits until the views of its epoch, and of all earlier ones, have been dropped.
    pub(super) retired: VecDeque<(Arc<()>, Vec<Node>)>,
    pub(super) free: Vec<Node>,
    pub(super) consolidation: Option<Consolidation>,
    pub(super) requantization: Option<Requantization>,
    /// The nodes added since the codec was last held against the data.
    pub(super) unchecked: usize,
}

pub(super) fn hash_of(vector: &[StoredFloat]) -> u64 {
    xxhash_rust::xxh3::xxh3_64(vector.as_flattened())
}

impl VectorIndex {
    /// An empty index whose codes suit `sample`.
    pub(super) fn empty(spec: &VectorSpec, kernels: Kernels, sample: &[Vec<f32>]) -> Result<Self> {
        let space = Space { kernels, dim: spec.dim, metric: spec.metric };
        let codec = match spec.quantization {
            Quantization::None => Codec { space, encoding: Encoding::Floats },
            _ => Codec::scalar(space, sample),
        };
        let codes = Codes::new(Arc::new(codec), FIRST_CAPACITY)?;
        Ok(Self::new(spec, Graph::new(spec.m, FIRST_CAPACITY)?, codes))
    }

    /// About the memory that an index of this kind maps to have room for `nodes`.
    pub(super) fn mapped_bytes(spec: &VectorSpec, nodes: usize) -> usize {
        // Product codes are smaller, but start out as scalar ones.
        let code = if spec.quantization == Quantization::None { 4 * spec.dim } else { spec.dim };
        nodes.max(FIRST_CAPACITY).next_power_of_two() * (code + 12 * spec.m + 64)
    }

    /// The memory that it holds twice for a while, if `count` more nodes make it grow.
    pub(super) fn copied_bytes(&self, count: usize) -> usize {
        let VectorView { graph, codes, owners, .. } = &self.view;
        let nodes = owners.end() as usize;
        let grows = nodes + count.saturating_sub(self.free.len()) > graph.capacity();
        usize::from(grows) * (graph.heap_bytes(nodes) + nodes * codes.codec.code_bytes())
    }

    /// About the memory that an index of this kind takes before it has a node.
    pub(super) fn empty_bytes(spec: &VectorSpec) -> usize {
        16 * spec.dim + (16 << 10)
    }

    /// An index in which no node is in use yet.
    pub(super) fn new(spec: &VectorSpec, graph: Graph, codes: Codes) -> Self {
        let view = VectorView {
            spec: spec.clone(),
            graph: Arc::new(graph),
            codes: Arc::new(codes),
            owners: Default::default(),
            hashes: Default::default(),
            members: Default::default(),
            live_nodes: 0,
            complete: true,
            epoch: Arc::default(),
        };
        let (by_hash, dead, retired, free) = Default::default();
        Self {
            view,
            by_hash,
            dead,
            retired,
            free,
            consolidation: None,
            requantization: None,
            unchecked: 0,
        }
    }

    pub(super) fn space(&self) -> Space {
        self.view.codes.codec.space
    }

    pub(super) fn linker(&self) -> Linker<'_, impl Fn(Node) -> bool + Sync> {
        let VectorView { graph, codes, spec, .. } = &self.view;
        Linker { graph, codes, ef: spec.ef_construction, is_live: |node| self.view.is_live(node) }
    }

    /// Gives each document, named once, the vector beside it. Says whether anything changed.
    pub(super) fn apply<'a>(
        &mut self,
        changes: impl Iterator<Item = (DocNumber, Option<&'a [StoredFloat]>)>,
        buffers: &Buffers,
    ) -> Result<bool> {
        let (mut arrivals, mut points, mut changed) = (Vec::new(), Vec::new(), false);
        for (number, vector) in changes {
            let (before, after) = (self.view.node(number), vector.map(hash_of));
            if before.map(|node| self.view.hashes.get(node)) == after {
                continue;
            }
            changed = true;
            before.inspect(|_| self.leave(number));
            if let Some((hash, point)) = after.zip(vector.and_then(|v| self.space().point(v))) {
                arrivals.push((number, hash));
                points.push(point);
            }
        }
        if changed && self.view.live_nodes == 0 {
            let complete = self.view.complete;
            *self = Self::empty(&self.view.spec, self.space().kernels, &points)?;
            self.view.complete = complete;
        }
        self.ensure_entry();
        self.reserve(points.len())?;

        let mut new = Vec::new();
        for ((number, hash), point) in arrivals.into_iter().zip(points) {
            let twin = self.by_hash.find(hash, |&node| self.view.hashes.get(node) == hash).copied();
            let node = twin.unwrap_or_else(|| self.allocate(hash));
            self.join(number, node);
            new.extend(twin.is_none().then_some((node, point)));
        }
        self.unchecked += new.len();
        self.link(&new, buffers);
        Ok(changed)
    }

    fn link(&self, new: &[(Node, Vec<f32>)], buffers: &Buffers) {
        let (linker, codes) = (self.linker(), &self.view.codes);
        let link = |(node, point): &(Node, Vec<f32>)| {
            let mut code = Vec::new();
            codes.codec.encode(point, &mut code);
            #[expect(unsafe_code, reason = "writes a row beside those that searches are reading")]
            // SAFETY: the node was free, so no link leads to it and no view or search holds it.
            unsafe {
                codes.store(*node, &code);
            }
            buffers.lend(|probe, scratch| linker.link(*node, point, probe, scratch));
        };
        // Nodes that are linked at once cannot see each other, which a tiny graph cannot afford.
        let linked = self.view.live_nodes - new.len();
        let (alone, together) = new.split_at(64usize.saturating_sub(linked).min(new.len()));
        alone.iter().for_each(link);
        parallel::for_each(together, 8, link);
    }

    /// Makes `number` one of the documents of a node that is in use.
    pub(super) fn join(&mut self, number: DocNumber, node: Node) {
        let VectorView { owners, members, hashes, live_nodes, .. } = &mut self.view;
        let next = match std::mem::replace(owners.edit(node), number) {
            DEAD => {
                self.by_hash.insert_unique(hashes.get(node), node, |&node| hashes.get(node));
                *live_nodes += 1;
                NO_DOCUMENT
            }
            first => {
                members.edit(first).previous = number;
                first
            }
        };
        *members.edit(number) = Member { node, previous: NO_DOCUMENT, next };
    }

    fn leave(&mut self, number: DocNumber) {
        let VectorView { owners, members, hashes, graph, live_nodes, .. } = &mut self.view;
        let Member { node, previous, next } = std::mem::take(members.edit(number));
        if next != NO_DOCUMENT {
            members.edit(next).previous = previous;
        }
        if previous != NO_DOCUMENT {
            members.edit(previous).next = next;
        } else if next != NO_DOCUMENT {
            *owners.edit(node) = next;
        } else {
            *owners.edit(node) = DEAD;
            *live_nodes -= 1;
            graph.disown_links(node);
            self.dead.push(node);
            if let Ok(entry) = self.by_hash.find_entry(hashes.get(node), |&other| other == node) {
                entry.remove();
            }
        }
    }

    /// Finds another entry if the present one is not alive.
    pub(super) fn ensure_entry(&self) {
        let (view, graph) = (&self.view, &self.view.graph);
        if !view.is_live(graph.entry()) {
            let live = (1..view.owners.end()).filter(|&node| view.is_live(node));
            graph.set_entry(live.max_by_key(|&node| graph.level(node)).unwrap_or(NO_NODE));
        }
    }

    /// Makes room for `count` more nodes. Searches on older views keep the arrays that they have.
    fn reserve(&mut self, count: usize) -> Result<()> {
        let is_over = |(epoch, _): &mut (Arc<()>, _)| Arc::get_mut(epoch).is_some();
        while let Some((_, nodes)) = self.retired.pop_front_if(is_over) {
            self.free.extend(nodes);
        }
        let used = self.view.owners.end() as usize;
        let needed = used + count.saturating_sub(self.free.len());
        if needed > self.view.graph.capacity() {
            let capacity = needed.next_power_of_two();
            let codes = self.view.codes.grown(used, capacity)?;
            self.view.graph = Arc::new(self.view.graph.grown(used, capacity)?);
            self.view.codes = Arc::new(codes);
            self.requantization
                .iter_mut()
                .try_for_each(|under_way| under_way.grow(used, capacity))?;
        }
        Ok(())
    }

    /// A node with no links, and as yet no code and no document.
    fn allocate(&mut self, hash: u64) -> Node {
        let node = self.free.pop().unwrap_or(self.view.owners.end());
        self.view.graph.retain_links(node, |_| false);
        *self.view.owners.edit(node) = DEAD;
        *self.view.hashes.edit(node) = hash;
        self.requantization.iter_mut().for_each(|under_way| under_way.reused(node));
        node
    }
}
