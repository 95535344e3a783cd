//! Linking new nodes into the graph, and repairing it around dead ones.
//!
//! A live node is only ever given links to live nodes, and keeps a link to a node that has hardly
//! any other way in.

use std::iter::successors;

use smallvec::SmallVec;

use super::{Graph, NO_NODE, Near, Node, Scratch, Walk};
use crate::search::quantization::{Codes, Probe};

type Links = SmallVec<[Node; 64]>;
type Ranked = SmallVec<[Near; 256]>;

/// A node with no more links in than this keeps them, diverse or not.
const FEW_WAYS_IN: u16 = 2;
/// A walk that a clump has clogged is widened to at least this. Otherwise the nodes around the
/// clump would not find each other, and would grow into separate graphs.
const WIDEST: usize = 2048;

/// Changes a graph's links. Many threads may use one at once.
pub(in crate::search) struct Linker<'a, L> {
    pub(in crate::search) graph: &'a Graph,
    pub(in crate::search) codes: &'a Codes,
    pub(in crate::search) ef: usize,
    pub(in crate::search) is_live: L,
}

impl<L: Fn(Node) -> bool> Linker<'_, L> {
    /// Links `node`, whose code is in place, with the nodes near `point`.
    pub(in crate::search) fn link(
        &self,
        node: Node,
        point: &[f32],
        probe: &mut Probe,
        scratch: &mut Scratch,
    ) {
        let Self { graph, codes, ef, .. } = *self;
        let entry = graph.entry();
        if entry != NO_NODE {
            let top = graph.level(node).min(graph.level(entry));
            codes.codec.aim(point, probe);
            let mut walk = Walk { graph, codes, probe, scratch };
            walk.descend(entry, top);
            for layer in (0..=top).rev() {
                let accept = |other| other != node && (self.is_live)(other);
                for ef in successors(Some(ef), |&ef| (ef < WIDEST).then_some(4 * ef)) {
                    walk.search_layer(entry, layer, ef, usize::MAX, accept);
                    if walk.scratch.found.len() < ef || !walk.is_clogged() {
                        break;
                    }
                }
                let found = walk.scratch.found.iter().map(|near| near.node());
                let _writing = graph.lock(node);
                self.choose(node, layer, found.chain(graph.links(node, layer)));
            }
            // Only now can a walk come here, and it finds links on every layer below.
            for layer in 0..=top {
                for neighbour in graph.links(node, layer).collect::<Links>() {
                    self.add_link(neighbour, layer, node);
                }
            }
        }
        graph.offer_entry(node);
    }

    /// Replaces the links from `node` to dead nodes with links to what those led to.
    pub(in crate::search) fn consolidate(
        &self,
        node: Node,
        probe: &mut Probe,
        scratch: &mut Scratch,
    ) {
        let graph = self.graph;
        let mut cut_off = false;
        for layer in 0..=graph.level(node) {
            let writing = graph.lock(node);
            let (mut kept, dead): (Links, Links) =
                graph.links(node, layer).partition(|&to| (self.is_live)(to));
            if dead.is_empty() {
                continue;
            }
            let survivors = kept.len();
            let beyond = dead.iter().flat_map(|&dead| graph.links(dead, layer));
            let ranked = self.rank(node, beyond.filter(|to| !kept.contains(to)));
            self.add_diverse(&ranked, &mut kept, survivors + dead.len());
            graph.set_links(node, layer, &kept);
            drop(writing);
            kept[survivors..].iter().for_each(|&new| self.add_link(new, layer, node));
            cut_off |= dead.len() > 2 * survivors;
        }
        if cut_off {
            self.relink(node, probe, scratch);
        }
    }

    /// Links `node` again, from its code.
    pub(in crate::search) fn relink(&self, node: Node, probe: &mut Probe, scratch: &mut Scratch) {
        self.link(node, &self.codes.codec.decode(self.codes.get(node)), probe, scratch);
    }

    fn add_link(&self, from: Node, layer: usize, to: Node) {
        let _writing = self.graph.lock(from);
        let links: Links = self.graph.links(from, layer).collect();
        if links.contains(&to) || !(self.is_live)(from) {
            return;
        }
        if links.len() < self.graph.width(layer) {
            self.graph.push_link(from, layer, links.len(), to);
        } else {
            self.choose(from, layer, links.into_iter().chain([to]));
        }
    }

    /// Gives `node`, which the caller has locked, the most useful of `candidates` as its links.
    ///
    /// Links to dead nodes go too, so that [`consolidate`](Self::consolidate) need not come back
    /// for them.
    fn choose(&self, node: Node, layer: usize, candidates: impl Iterator<Item = Node>) {
        let (graph, width) = (self.graph, self.graph.width(layer));
        let (ranked, mut chosen) = (self.rank(node, candidates), Links::new());
        self.add_diverse(&ranked, &mut chosen, width);
        for other in ranked.iter().take(width + 1).map(|near| near.node()) {
            if layer > 0 || graph.inbound(other) > FEW_WAYS_IN || chosen.contains(&other) {
                continue;
            }
            if chosen.len() < width {
                chosen.push(other);
            } else if let Some(spare) = chosen.iter_mut().rfind(|to| graph.inbound(**to) > 8) {
                *spare = other;
            }
        }
        graph.set_links(node, layer, &chosen);
    }

    /// The live ones of `others`, once each, nearest to `node` first.
    fn rank(&self, node: Node, others: impl Iterator<Item = Node>) -> Ranked {
        let others = others.filter(|&other| other != node && (self.is_live)(other));
        let mut ranked: Ranked =
            others.map(|other| Near::new(other, self.codes.between(node, other))).collect();
        ranked.sort_unstable();
        ranked.dedup();
        ranked
    }

    /// The diversity heuristic: a candidate is passed over if a chosen node is nearer to it than
    /// the node being linked, or is its twin, since the walk gets there through that one.
    fn add_diverse(&self, ranked: &[Near], chosen: &mut Links, most: usize) {
        let codes = self.codes;
        for near in ranked {
            if chosen.len() >= most {
                break;
            }
            let (candidate, distance) = (near.node(), near.distance());
            let covers = |&other: &Node| {
                let between = codes.between(candidate, other);
                between < distance
                    || between == distance && codes.get(candidate) == codes.get(other)
            };
            if !chosen.iter().any(covers) {
                chosen.push(candidate);
            }
        }
    }
}
