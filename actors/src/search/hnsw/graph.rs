//! The links of every layer, in flat arrays.
//!
//! A node's layers follow from its number: of each run of M places on a layer, one that a hash picks
//! is also on the layer above. So no level and no offset is stored, and a place's row on the next
//! layer is a division away.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU16, AtomicU32};

use clewdb_protocol::Result;
use parking_lot::{Mutex, MutexGuard};

use crate::search::node::{NO_NODE, Node};
use crate::search::region::Region;
use crate::storage::prefetch;

const LAYERS: usize = 8;
const LOCKS: usize = 1024;

pub(in crate::search) struct Graph {
    m: u32,
    capacity: usize,
    links: Region<AtomicU32>,
    /// Where each layer starts in `links`.
    starts: [usize; LAYERS],
    /// How many live nodes link to each node on the base layer. It may wrap around, harmlessly.
    inbound: Region<AtomicU16>,
    /// A live node on the highest layer that has one.
    entry: AtomicU32,
    locks: Box<[Mutex<()>]>,
}

impl Graph {
    /// Room for the nodes below `capacity`.
    pub(in crate::search) fn new(m: usize, capacity: usize) -> Result<Self> {
        let (mut starts, mut end, mut rows) = ([0; LAYERS], 2 * m * capacity, capacity);
        for start in &mut starts[1..] {
            rows = rows.div_ceil(m);
            *start = end;
            end += m * rows;
        }
        Ok(Self {
            m: m as u32,
            capacity,
            links: Region::zeroed(end)?,
            starts,
            inbound: Region::zeroed(capacity)?,
            entry: AtomicU32::new(NO_NODE),
            locks: (0..LOCKS).map(|_| Mutex::new(())).collect(),
        })
    }

    /// A copy of the nodes below `used`, with room for those below `capacity`.
    pub(in crate::search) fn grown(&self, used: usize, capacity: usize) -> Result<Self> {
        let grown = Self::new(self.m as usize, capacity)?;
        for node in 1..used as Node {
            for layer in 0..=self.level(node) {
                grown.write(node, layer, self.links(node, layer));
            }
            grown.inbound[node as usize].store(self.inbound(node), Relaxed);
        }
        grown.set_entry(self.entry());
        Ok(grown)
    }

    pub(in crate::search) fn capacity(&self) -> usize {
        self.capacity
    }

    /// The memory that `nodes` nodes take.
    pub(in crate::search) fn heap_bytes(&self, nodes: usize) -> usize {
        (size_of_val(&self.links[..]) + size_of_val(&self.inbound[..])) * nodes / self.capacity
    }

    /// The most links that a node has on `layer`.
    pub(in crate::search) fn width(&self, layer: usize) -> usize {
        self.m as usize * if layer == 0 { 2 } else { 1 }
    }

    /// The highest layer that `node` is on. Saved graphs depend on this function.
    pub(in crate::search) fn level(&self, node: Node) -> usize {
        let mut place = node;
        let promoted = |layer: &u64| {
            let (run, member) = (place / self.m, place % self.m);
            place = run;
            let hash = xxhash_rust::xxh3::xxh3_64_with_seed(&run.to_le_bytes(), *layer);
            hash % u64::from(self.m) == u64::from(member)
        };
        (1..LAYERS as u64).take_while(promoted).count()
    }

    pub(in crate::search) fn entry(&self) -> Node {
        self.entry.load(Acquire)
    }

    pub(in crate::search) fn set_entry(&self, node: Node) {
        self.entry.store(node, Release);
    }

    /// Makes `node` the entry if it is on a higher layer than the present one.
    pub(super) fn offer_entry(&self, node: Node) {
        let level = self.level(node);
        let higher = |entry| (entry == NO_NODE || self.level(entry) < level).then_some(node);
        _ = self.entry.fetch_update(Release, Acquire, higher);
    }

    #[inline]
    pub(in crate::search) fn links(&self, node: Node, layer: usize) -> impl Iterator<Item = Node> {
        self.row(node, layer).iter().map(|link| link.load(Acquire)).take_while(|&to| to != NO_NODE)
    }

    #[inline]
    pub(super) fn prefetch(&self, node: Node, layer: usize) {
        prefetch(self.row(node, layer));
    }

    pub(in crate::search) fn inbound(&self, node: Node) -> u16 {
        self.inbound[node as usize].load(Relaxed)
    }

    /// Keeps other writers off this node's links.
    pub(super) fn lock(&self, node: Node) -> MutexGuard<'_, ()> {
        self.locks[node as usize % LOCKS].lock()
    }

    /// Replaces the links of a live node.
    pub(super) fn set_links(&self, node: Node, layer: usize, links: &[Node]) {
        if layer == 0 {
            for &to in links {
                self.inbound[to as usize].fetch_add(1, Relaxed);
            }
            self.disown_links(node);
        }
        self.write(node, layer, links.iter().copied());
    }

    /// Adds a link from a live node that has `present` links and room for more.
    pub(super) fn push_link(&self, node: Node, layer: usize, present: usize, to: Node) {
        self.row(node, layer)[present].store(to, Release);
        if layer == 0 {
            self.inbound[to as usize].fetch_add(1, Relaxed);
        }
    }

    /// Counts the links of a live node that were [written](Self::write).
    pub(in crate::search) fn own_links(&self, node: Node) {
        for to in self.links(node, 0) {
            self.inbound[to as usize].fetch_add(1, Relaxed);
        }
    }

    /// Stops counting the links of a node that has died. Walks can still follow them.
    pub(in crate::search) fn disown_links(&self, node: Node) {
        for to in self.links(node, 0) {
            self.inbound[to as usize].fetch_sub(1, Relaxed);
        }
    }

    /// Drops those of a dead node's links that `keep` refuses.
    pub(in crate::search) fn retain_links(&self, node: Node, keep: impl Fn(Node) -> bool) {
        for layer in 0..=self.level(node) {
            self.write(node, layer, self.links(node, layer).filter(|&to| keep(to)));
        }
    }

    /// Replaces a list of links, and counts none of them.
    pub(in crate::search) fn write(
        &self,
        node: Node,
        layer: usize,
        links: impl Iterator<Item = Node>,
    ) {
        let padded = links.chain(std::iter::repeat(NO_NODE)).take(self.width(layer));
        self.row(node, layer).iter().zip(padded).for_each(|(link, to)| link.store(to, Release));
    }

    #[inline(always)]
    fn row(&self, node: Node, layer: usize) -> &[AtomicU32] {
        let place = (0..layer).fold(node, |place, _| place / self.m) as usize;
        let width = self.width(layer);
        &self.links[self.starts[layer] + place * width..][..width]
    }
}
