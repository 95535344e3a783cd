//! The updates that are still being passed on: at most one for each node, the least told first.

use std::collections::{BTreeMap, BTreeSet};

use clewdb_protocol::peer::NodeId;

use super::packet::Update;

const PER_PACKET: usize = 32;

#[derive(Default)]
pub(super) struct Rumours {
    updates: BTreeMap<NodeId, (u32, Update)>,
    by_tellings: BTreeSet<(u32, NodeId)>,
}

impl Rumours {
    pub(super) fn is_empty(&self) -> bool {
        self.updates.is_empty()
    }

    /// Replaces what was being said about the same node.
    pub(super) fn spread(&mut self, update: Update) {
        let node = update.node;
        if let Some((told, _)) = self.updates.insert(node, (0, update)) {
            self.by_tellings.remove(&(told, node));
        }
        self.by_tellings.insert((0, node));
    }

    /// The updates for one packet. Each is told a number of times that grows with the logarithm of
    /// the cluster's size, which leaves out a given node with a chance far below one in that size.
    pub(super) fn tell(&mut self, members: usize) -> Vec<Update> {
        let limit = 4 + members.max(1).ilog2();
        let chosen: Vec<_> = (0..PER_PACKET).map_while(|_| self.by_tellings.pop_first()).collect();
        let mut updates = Vec::with_capacity(chosen.len());
        for (told, node) in chosen {
            let Some((_, update)) = self.updates.remove(&node) else { continue };
            if told + 1 < limit {
                self.updates.insert(node, (told + 1, update.clone()));
                self.by_tellings.insert((told + 1, node));
            }
            updates.push(update);
        }
        updates
    }
}
