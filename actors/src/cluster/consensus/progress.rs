//! How far the receivers of a ring change have come.
//!
//! Nothing here is saved. Each receiver repeats its own report until the change is over, so any
//! node can restart and learn it again.

use std::collections::BTreeMap;

use clewdb_protocol::admin::{RingChange, RingState};
use clewdb_protocol::peer::NodeId;
use serde::{Deserialize, Serialize};

use crate::cluster::ring::{ClusterMap, Epoch, MapChange};

/// One node's progress in one ring change. A later report compares greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Report {
    ring_epoch: Epoch,
    done: bool,
    thousandths: u16,
}

impl Report {
    pub fn new(ring_epoch: Epoch, progress: f64, done: bool) -> Self {
        let thousandths = if done { 1000 } else { (progress.clamp(0.0, 1.0) * 1000.0) as u16 };
        Self { ring_epoch, done, thousandths }
    }

    pub(super) fn is_about(self, map: &ClusterMap) -> bool {
        self.ring_epoch == map.ring_epoch
    }
}

#[derive(Default)]
pub(super) struct Reports(BTreeMap<NodeId, Report>);

impl Reports {
    /// Keeps `report` if it is the node's latest, and says whether it was.
    pub(super) fn record(&mut self, node: NodeId, report: Report) -> bool {
        let is_news = self.0.get(&node).is_none_or(|&known| known < report);
        if is_news {
            self.0.insert(node, report);
        }
        is_news
    }

    pub(super) fn forget_before(&mut self, ring_epoch: Epoch) {
        self.0.retain(|_, report| report.ring_epoch >= ring_epoch);
    }

    pub(super) fn of(&self, node: NodeId, map: &ClusterMap) -> Option<Report> {
        self.0.get(&node).copied().filter(|report| report.is_about(map))
    }

    pub(super) fn summary(&self, map: &ClusterMap) -> Option<RingChange> {
        let moving = map.in_state(RingState::Leaving).chain(map.in_state(RingState::Joining));
        let node = moving.min_by_key(|&node| map.is_lost(node))?;
        let reports: Vec<_> = map.receivers().iter().map(|&node| self.of(node, map)).collect();
        let moved: f64 = reports.iter().flatten().map(|r| f64::from(r.thousandths)).sum();
        let mut change = RingChange::default();
        change.node = map.name_of(node);
        change.progress = (moved / 1000.0 / reports.len() as f64).min(1.0);
        change.ready = reports.iter().all(|report| report.is_some_and(|report| report.done));
        Some(change)
    }

    /// The change under way, if `change` would complete it before its data has moved.
    pub(super) fn holding_up(&self, change: &MapChange, map: &ClusterMap) -> Option<RingChange> {
        let completes = match change {
            MapChange::Activate(name) => {
                map.in_state(RingState::Joining).any(|node| map.name_of(node) == *name)
            }
            MapChange::FinishRemoval(ring_epoch) => *ring_epoch == map.ring_epoch,
            _ => false,
        };
        completes.then(|| self.summary(map)).flatten().filter(|summary| !summary.ready)
    }
}
