//! Taking dead nodes out of a graph, a stretch of nodes at a time.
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
pub(super) struct Mend {
    /// The nodes that were dead when it began.
    doomed: Vec<Node>,
    next: Node,
}

impl VectorIndex {
    /// Mends up to `stretch` nodes, and says whether there was anything to do. While writes wait,
    /// it puts up with more dead nodes before it begins.
    pub(super) fn mend(&mut self, stretch: u32, writes_wait: bool, buffers: &Buffers) -> bool {
        let share = if writes_wait { 2 } else { 10 };
        let Mend { doomed, next } = match self.mend.take() {
            Some(mend) => mend,
            None if self.dead.len() * share > self.view.live_nodes => {
                Mend { doomed: std::mem::take(&mut self.dead), next: 1 }
            }
            None => return false,
        };
        let end = next.saturating_add(stretch).min(self.view.owners.end());
        let linker = self.linker();
        parallel::for_each(next..end, usize::MAX, |node| {
            if self.view.is_live(node) {
                buffers.lend(|probe, scratch| linker.mend(node, probe, scratch));
            }
        });
        drop(linker);
        if end < self.view.owners.end() {
            self.mend = Some(Mend { doomed, next: end });
        } else {
            self.retire(doomed);
            self.adopt_orphans(buffers);
        }
        true
    }

    /// No live node links to `doomed` any more, but those that died during the pass may.
    fn retire(&mut self, doomed: Vec<Node>) {
        let view = &mut self.view;
        doomed.iter().for_each(|&node| *view.owners.edit(node) = NO_DOCUMENT);
        for &node in &self.dead {
            view.graph.retain_links(node, |to| view.is_in_use(to));
        }
        self.retired.push_back((std::mem::replace(&mut view.era, Arc::new(())), doomed));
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
