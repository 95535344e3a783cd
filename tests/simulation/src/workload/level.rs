//! When conditional writes, transactions and snapshots must be offered, and when they must be refused.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use clewdb_protocol::{ErrorKind, Result};

use super::{Access, User};
use crate::branches;
use crate::trace::ensure;

/// What is known of the cluster's feature level.
#[derive(Default)]
pub struct Level {
    risen_everywhere: AtomicBool,
    used_on_a_ring: AtomicBool,
}

/// What a request needs of the cluster and of its client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Needs {
    Nothing,
    /// A lone node, or a ring at feature level 2.
    Level,
    Protocol,
    /// That level, and protocol version 2.
    Both,
}

impl Level {
    /// Takes in whether any node has reached level 2, and whether all have.
    pub fn watch(&self, anywhere: bool, everywhere: bool) {
        ensure!(anywhere || !self.used_on_a_ring.load(Relaxed), "a ring at level 1 has committed");
        self.risen_everywhere.fetch_or(anywhere && everywhere, Relaxed);
    }

    pub(super) fn has_risen(&self) -> bool {
        self.risen_everywhere.load(Relaxed)
    }
}

impl User {
    /// Judges whether a request was rightly offered or refused. `had_risen` is of its beginning.
    pub(super) fn conclude(&self, what: &str, needs: Needs, had_risen: bool, outcome: Result<()>) {
        let plan = &self.workload.plan;
        let needs_level = matches!(needs, Needs::Level | Needs::Both);
        let needs_protocol = matches!(needs, Needs::Protocol | Needs::Both);
        let is_too_old = needs_protocol && self.access == Access::Released;
        // A client may yet have to notice that its connection was to a node of the older release.
        let may_seem_old = plan.upgrades && (!had_risen || self.access == Access::Remote);
        match &outcome {
            Ok(()) => {
                ensure!(!is_too_old, "{what} has gone through protocol version 1");
                let is_ring = plan.nodes > 1 && !plan.ring_changes && !plan.destroys_a_copy();
                self.workload.level.used_on_a_ring.fetch_or(needs_level && is_ring, Relaxed);
                branches::reach(&format!("{what} completed"));
            }
            Err(error) if error.kind() == ErrorKind::Unsupported => {
                let explained = is_too_old || (needs != Needs::Nothing && may_seem_old);
                ensure!(explained, "{what} is not offered: {error}");
            }
            Err(error) if error.kind() == ErrorKind::Conflict => {
                branches::reach(&format!("{what} met a conflict"));
            }
            Err(_) => {}
        }
        self.workload.note(format_args!("{:?} {what}", self.id), outcome);
    }
}
