//! Best-first search of the graph.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use clewdb_protocol::Metric;

use super::{Graph, NO_NODE, Node};
use crate::search::quantization::{Codes, Probe};

/// A node and its distance in one integer, which orders by distance.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::search) struct Near(u64);

impl Near {
    const SIGN: u32 = 1 << 31;
    const FARTHEST: Self = Self(u64::MAX);

    #[inline(always)]
    pub(in crate::search) fn new(node: Node, distance: f32) -> Self {
        let bits = distance.to_bits();
        let ordered = bits ^ ((bits.cast_signed() >> 31).cast_unsigned() | Self::SIGN);
        Self(u64::from(ordered) << 32 | u64::from(node))
    }

    #[inline(always)]
    pub(in crate::search) fn node(self) -> Node {
        self.0 as Node
    }

    pub(in crate::search) fn distance(self) -> f32 {
        let ordered = (self.0 >> 32) as u32;
        f32::from_bits(if ordered & Self::SIGN == 0 { !ordered } else { ordered ^ Self::SIGN })
    }
}

/// The buffers of a walk. They keep their capacity, so a walk allocates nothing once they are warm.
#[derive(Default)]
pub(in crate::search) struct Scratch {
    /// One bit a node, which stays in the cache far better than a mark a node.
    visited: Vec<u64>,
    /// The nodes whose bits are set, in the order of their visits.
    trail: Vec<Node>,
    frontier: BinaryHeap<Reverse<Near>>,
    best: BinaryHeap<Near>,
    /// What the last search of a layer found, nearest first.
    pub(in crate::search) found: Vec<Near>,
}

/// A search for the nodes near one point.
pub(in crate::search) struct Walk<'a> {
    pub(in crate::search) graph: &'a Graph,
    pub(in crate::search) codes: &'a Codes,
    pub(in crate::search) probe: &'a Probe,
    pub(in crate::search) scratch: &'a mut Scratch,
}

impl Walk<'_> {
    /// Finds the `ef` nearest nodes that `accept` takes. The others still serve as stepping stones.
    ///
    /// Gives up, returning false, after `budget` distances.
    pub(in crate::search) fn search(
        &mut self,
        ef: usize,
        budget: usize,
        accept: impl Fn(Node) -> bool,
    ) -> bool {
        let entry = self.graph.entry();
        self.descend(entry, 0);
        self.search_layer(entry, 0, ef, budget, accept)
    }

    /// Whether one clump of near twins fills the farther half of what was found. The walk was then
    /// much narrower than it looks, and may have missed the ways out of the clump.
    pub(in crate::search) fn is_clogged(&self) -> bool {
        /// A clump is less than a quarter as wide as it is far away. Distances are squared.
        const TIGHTNESS: f32 = 16.0;
        let found = &self.scratch.found;
        let [middle, .., last] = found[found.len() / 2..] else { return false };
        self.codes.codec.space.metric != Metric::Dot
            && TIGHTNESS * self.codes.between(middle.node(), last.node()).abs() < last.distance()
    }

    /// Goes greedily down the layers above `layer`.
    pub(super) fn descend(&mut self, entry: Node, layer: usize) {
        self.scratch.found.clear();
        for above in (layer + 1..=self.graph.level(entry)).rev() {
            self.search_layer(entry, above, 1, usize::MAX, |_| true);
        }
    }

    /// Searches one layer from what the layer above found, or from `entry`, which is alive and so
    /// leads out of any region of deleted nodes.
    pub(super) fn search_layer(
        &mut self,
        entry: Node,
        layer: usize,
        ef: usize,
        budget: usize,
        accept: impl Fn(Node) -> bool,
    ) -> bool {
        let Self { graph, codes, probe, .. } = *self;
        let Scratch { visited, trail, frontier, best, found } = &mut *self.scratch;
        trail.drain(..).for_each(|node| visited[node as usize / 64] = 0);
        visited.resize(visited.len().max(graph.capacity().div_ceil(64)), 0);
        frontier.clear();
        best.clear();

        let starts = found.drain(..).map(Near::node).chain([entry]);
        visit(starts.filter(|&node| node != NO_NODE), visited, trail);
        let (mut measured, mut bound) = (0, Near::FARTHEST);
        while trail.len() <= budget {
            codes.measure(probe, &trail[measured..], |node, distance| {
                let near = Near::new(node, distance);
                if near >= bound {
                    return;
                }
                frontier.push(Reverse(near));
                graph.prefetch(node, layer);
                if !accept(node) {
                    return;
                }
                if best.len() < ef {
                    best.push(near);
                } else if let Some(mut farthest) = best.peek_mut() {
                    *farthest = near;
                }
                if best.len() == ef {
                    bound = best.peek().copied().unwrap_or(bound);
                }
            });
            measured = trail.len();
            match frontier.pop() {
                Some(Reverse(nearest)) if nearest <= bound => {
                    visit(graph.links(nearest.node(), layer), visited, trail);
                }
                _ => {
                    found.extend(best.drain());
                    found.sort_unstable();
                    return true;
                }
            }
        }
        false
    }
}

/// Adds to the trail those of `nodes` that are new to it.
#[inline(always)]
fn visit(nodes: impl Iterator<Item = Node>, visited: &mut [u64], trail: &mut Vec<Node>) {
    for node in nodes {
        let (word, bit) = (&mut visited[node as usize / 64], 1 << (node % 64));
        let is_new = *word & bit == 0;
        *word |= bit;
        // Without a branch, which could not be predicted.
        trail.push(node);
        trail.truncate(trail.len() - usize::from(!is_new));
    }
}
