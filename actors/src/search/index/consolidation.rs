//! Delete consolidation: taking dead nodes out of a graph, a stretch of nodes at a time.
//!
//! Links only point one way, so finding those that lead to dead nodes takes a pass over all of them.
//! A pass therefore waits until a fair share of the nodes is dead.

use std::sync::Arc;

use super::Buffers;
use super::vectors::VectorIndex;
use super::view::NO_DOCUMENT;
use crate::search::hnsw::Node;
use crate::search::parallel;

/// A pass under way.
pub(super) struct Consolidation {
    /// The nodes that were dead when it began.
    removing: Vec<Node>,
    next: Node,
}

impl VectorIndex {
    /// Repairs the links of up to `stretch` nodes, and says whether there was anything to do. While
    /// writes wait, it puts up with more dead nodes before it begins.
    pub(super) fn consolidate(
        &mut self,
        stretch: u32,
        writes_wait: bool,
        buffers: &Buffers,
    ) -> bool {
        let share = if writes_wait { 2 } else { 10 };
        let Consolidation { removing, next } = match self.consolidation.take() {
            Some(pass) => pass,
            None if self.dead.len() * share > self.view.live_nodes => {
                Consolidation { removing: std::mem::take(&mut self.dead), next: 1 }
            }
            None => return false,
        };
        let end = next.saturating_add(stretch).min(self.view.owners.end());
        let linker = self.linker();
        parallel::for_each(next..end, usize::MAX, |node| {
            if self.view.is_live(node) {
                buffers.lend(|probe, scratch| linker.consolidate(node, probe, scratch));
            }
        });
        drop(linker);
        if end < self.view.owners.end() {
            self.consolidation = Some(Consolidation { removing, next: end });
        } else {
            self.retire(removing);
            self.adopt_orphans(buffers);
        }
        true
    }

    /// No live node links to `removing` any more, but those that died during the pass may.
    fn retire(&mut self, removing: Vec<Node>) {
        let view = &mut self.view;
        removing.iter().for_each(|&node| *view.owners.edit(node) = NO_DOCUMENT);
        for &node in &self.dead {
            view.graph.retain_links(node, |to| view.is_in_use(to));
        }
        self.retired.push_back((std::mem::replace(&mut view.epoch, Arc::new(())), removing));
    }

    /// Links again the nodes to which only dead ones led.
    fn adopt_orphans(&self, buffers: &Buffers) {
        let (view, linker) = (&self.view, self.linker());
        parallel::for_each(1..view.owners.end(), usize::MAX, |node| {
            if view.graph.inbound(node) == 0 && view.is_live(node) {
                buffers.lend(|probe, scratch| linker.relink(node, probe, scratch));
            }
        });
    }
}
