//! The `ring-owner`'s background task, which introduces this node to its peers, raises the feature
//! level when it can, and stops the node if the cluster has refused it.
//!
//! It keeps nothing that matters: after a crash it finds out again what is left to do.

use std::time::Duration;

use clewdb_protocol::admin::Liveness;
use clewdb_protocol::backoff::Backoff;
use clewdb_protocol::peer::{Class, NodeId};
use futures_util::{StreamExt, stream};
use rand::seq::IndexedRandom;
use tokio::time::{Instant, timeout};

use super::lineage::SAVE_WAIT;
use super::{Membership, Shared};
use crate::cluster::ring::ClusterMap;
use crate::supervision::Supervisor;

/// The pause between rounds. It is short after a change of the map, when a new peer is about to
/// answer.
const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
/// How often one peer is asked again, which corrects whatever either side has got wrong.
const RECHECK: Duration = Duration::from_secs(5);
const INTRODUCTION_TIMEOUT: Duration = Duration::from_secs(2);
const WARNING_PAUSE: Duration = Duration::from_secs(60);
const AT_ONCE: usize = 32;

/// Runs until the cluster refuses this node, and then stops the whole tree.
pub(super) async fn run(membership: Membership, supervisor: Supervisor) {
    tokio::select! {
        biased;
        refusal = membership.shared.wait_for_refusal() => supervisor.halt(refusal),
        () = run_rounds(&membership) => {}
    }
}

async fn run_rounds(membership: &Membership) {
    let (shared, mut maps) = (&*membership.shared, membership.maps());
    let mut backoff = Backoff::new(FIRST_PAUSE, LONGEST_PAUSE);
    let (mut recheck_at, mut warn_at) = (Instant::now() + RECHECK, Instant::now());
    loop {
        let map = maps.borrow_and_update().clone();
        let recheck = Instant::now() >= recheck_at;
        if recheck {
            recheck_at = Instant::now() + RECHECK;
        }
        shared.peers.prune(&map);
        if map.members.contains_key(&shared.id) && map.members.len() > 1 {
            shared.introduce_to_all(&map, recheck).await;
        }
        let saved = matches!(timeout(SAVE_WAIT, shared.peers.save()).await, Ok(Ok(())));
        if let Err(cause) = membership.raise_level().await
            && Instant::now() >= warn_at
        {
            tracing::warn!(cause = ?cause.message(), "the feature level did not rise; trying again");
            warn_at = Instant::now() + WARNING_PAUSE;
        }
        let is_done = saved && map.members.len() == 1 && map.feature_level >= shared.build.supports;
        let changed = match is_done {
            true => maps.changed().await.is_ok(),
            false => timeout(backoff.pause(), maps.changed()).await.is_ok(),
        };
        if changed {
            backoff.reset();
        }
    }
}

impl Shared {
    /// Introduces this node to the peers that do not know it, and if `recheck` to one that does.
    async fn introduce_to_all(&self, map: &ClusterMap, recheck: bool) {
        let (roster, introduced) = (self.rosters.get(), self.introduced.get());
        if introduced.keys().any(|&node| !self.is_known(node, map)) {
            self.introduced
                .edit(|introduced| introduced.retain(|&node, _| self.is_known(node, map)));
        }
        let living = self.others(map).into_iter().filter(|&n| roster.liveness(n) != Liveness::Dead);
        // A peer that was met before this start was on disk is shown it once it is.
        let start = self.starts.to_show().await.latest();
        let is_up_to_date = |seen: &Option<_>| start.is_none() || *seen == start;
        let (known, mut due): (Vec<_>, Vec<_>) =
            living.partition(|node| introduced.get(node).is_some_and(is_up_to_date));
        due.extend(known.choose(&mut rand::rng()).filter(|_| recheck));
        let introduce = |node| async move {
            let deadline = Instant::now() + INTRODUCTION_TIMEOUT;
            // A peer that did not answer is due again in the next round.
            _ = self.introduce(node, Class::Gossip, deadline).await;
        };
        stream::iter(due).for_each_concurrent(AT_ONCE, introduce).await;
    }

    /// A node that is missing from `map` may be too new for it, if there is a record of the node.
    fn is_known(&self, node: NodeId, map: &ClusterMap) -> bool {
        map.members.contains_key(&node) || self.peers.read(node, |_| ()).is_some()
    }
}
