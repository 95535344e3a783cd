//! Finds the leaves in which a peer may hold something that this node lacks.
//!
//! A subtree that was equal at any moment is done with: this node then held all that the peer held
//! when the descent began. Leaves that differ are therefore asked about again, which clears those
//! that differed only by a write in flight.

use roaring::RoaringBitmap;

use super::digest::{self, FANOUT, LEAF_DEPTH};

/// How often differing leaves are looked at.
const LOOKS: u32 = 6;
/// More differing leaves than this are not explained by writes in flight.
const MOST_IN_FLIGHT: usize = 8192;

#[derive(Debug)]
pub struct Descent {
    /// Whether records that only this node holds count as a difference.
    both_ways: bool,
    depth: u8,
    nodes: Vec<u16>,
    wanted: RoaringBitmap,
    looks: u32,
    /// Both sides' digests of `nodes` at the last look.
    seen: Vec<(u64, u64)>,
}

impl Descent {
    pub fn new(both_ways: bool) -> Self {
        let wanted = RoaringBitmap::new();
        Self { both_ways, depth: 0, nodes: vec![0], wanted, looks: 0, seen: Vec::new() }
    }

    /// The depth and the nodes whose digests are needed next.
    pub fn question(&self) -> Option<(u8, &[u16])> {
        (!self.nodes.is_empty()).then_some((self.depth, &self.nodes))
    }

    /// How often the leaves in the question have been found to differ.
    pub fn looks(&self) -> u32 {
        self.looks
    }

    /// Takes the peer's digests, with this node's from before and after it asked.
    pub fn answer(&mut self, theirs: &[u64], before: &[u64], after: &[u64]) {
        let mut seen = Vec::new();
        let digests = theirs.iter().zip(before).zip(after);
        for (node, ((&theirs, &before), &ours)) in
            std::mem::take(&mut self.nodes).into_iter().zip(digests)
        {
            if theirs == before || theirs == ours || (theirs == 0 && !self.both_ways) {
                continue;
            }
            if self.depth == LEAF_DEPTH {
                self.nodes.push(node);
                seen.push((theirs, ours));
            } else if theirs == 0 || ours == 0 {
                self.wanted.insert_range(digest::leaves_below(self.depth, node));
            } else {
                let fanout = FANOUT as u16;
                self.nodes.extend((0..fanout).map(|child| node * fanout + child));
            }
        }
        if self.depth < LEAF_DEPTH {
            self.depth += 1;
            return;
        }
        self.looks += 1;
        if self.looks == LOOKS || seen.len() > MOST_IN_FLIGHT || seen == self.seen {
            self.wanted.extend(self.nodes.drain(..).map(u32::from));
        }
        self.seen = seen;
    }

    pub fn into_leaves(self) -> RoaringBitmap {
        self.wanted
    }
}
