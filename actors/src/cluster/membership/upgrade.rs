//! The rise of the feature level, in three steps.
//!
//! One node asks every member what it supports. If all support more, it has each pledge the new
//! level, which marks that member's directory so that an older release refuses to open it. Only then
//! does it propose the rise. So no member can be rolled back between being asked and the rise, and
//! no member ever meets an accepted map that it cannot read.

use std::collections::BTreeSet;
use std::time::Duration;

use clewdb_protocol::feature::{Feature, FeatureLevel};
use clewdb_protocol::peer::{Class, NodeId};
use clewdb_protocol::{Error, Result};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::Instant;

use super::wire::Request;
use super::{Membership, Shared, store};
use crate::cluster::ring::{ClusterMap, MapChange, check_level};

/// How long each step has, and how many members it asks at once.
const STEP_TIMEOUT: Duration = Duration::from_secs(5);
const AT_ONCE: usize = 256;
/// How many of the nodes that hold the level back a refusal names.
const NAMED: usize = 10;

impl Membership {
    /// Whether every member can take part in `feature`. It takes no lock, and once true stays true.
    #[inline]
    pub fn allows(&self, feature: Feature) -> bool {
        self.shared.maps.peek().allows(feature)
    }

    /// Fails with `Unsupported`, naming the nodes that hold it back, until `feature` is allowed.
    pub fn require(&self, feature: Feature) -> Result<()> {
        let map = self.shared.maps.peek();
        if map.allows(feature) {
            return Ok(());
        }
        let describe = |&node| {
            let reason = self.shared.holds_back(node, feature.level())?;
            Some(format!("node {:?} {reason}", map.name_of(node)))
        };
        let mut obstacles: Vec<_> = map.members.keys().filter_map(describe).collect();
        obstacles.sort();
        if obstacles.len() > NAMED {
            let rest = obstacles.drain(NAMED..).count();
            obstacles.push(format!("and {rest} more"));
        }
        let advice = match obstacles.join(", ").as_str() {
            "" => "every node supports it, so the level is about to rise; retry".to_owned(),
            obstacles => format!(
                "{obstacles}; the level rises once each is upgraded and running, or taken out with \
                 `cluster remove`"
            ),
        };
        Err(Error::unsupported(format!(
            "{feature} needs feature level {}, and the cluster is at level {}: {advice}",
            feature.level(),
            map.feature_level
        )))
    }

    /// Raises the level if it is this node's turn, and every member supports more.
    pub(super) async fn raise_level(&self) -> Result<()> {
        let (shared, map) = (&*self.shared, self.map());
        // Every member must be up in any case, so one proposer is enough, and it has no rivals.
        if map.feature_level >= shared.build.supports || map.voters().next() != Some(shared.id) {
            return Ok(());
        }
        let next = FeatureLevel(map.feature_level.0 + 1);
        if map.members.keys().any(|&node| shared.holds_back(node, next).is_some()) {
            return Ok(());
        }
        // A pledge ends rolling back, so it must not rest on what a peer said some time ago.
        let level = shared.common_level(&map).await?;
        if level < next {
            return Ok(());
        }
        let verified: BTreeSet<_> = map.members.keys().copied().collect();
        // For a node by itself, the one write that saves the map also marks the directory.
        if verified.len() > 1 {
            shared.collect_pledges(&map, level).await?;
        }
        let deadline = Instant::now() + STEP_TIMEOUT;
        self.change(MapChange::RaiseLevel { level, verified }, deadline).await.map(drop)
    }
}

impl Shared {
    /// Why the cluster cannot go to `level` with `node`, to follow the node's name in a sentence.
    fn holds_back(&self, node: NodeId, level: FeatureLevel) -> Option<String> {
        match self.build_of(node) {
            Some(build) if build.supports < level => Some(format!("runs {}", build.release)),
            _ if !self.rosters.peek().is_alive(node) => Some("does not answer".into()),
            None => Some("has not said what it runs".into()),
            Some(_) => None,
        }
    }

    /// The highest level that every member says that it supports.
    async fn common_level(&self, map: &ClusterMap) -> Result<FeatureLevel> {
        let deadline = Instant::now() + STEP_TIMEOUT;
        let ask = |node| self.exchange(node, Class::Gossip, deadline);
        let mut answers = stream::iter(self.others(map)).map(ask).buffer_unordered(AT_ONCE);
        let mut level = self.build.supports;
        while let Some(answer) = answers.try_next().await? {
            level = level.min(answer.build.supports);
        }
        Ok(level)
    }

    async fn collect_pledges(&self, map: &ClusterMap, level: FeatureLevel) -> Result<()> {
        let (deadline, request) =
            (Instant::now() + STEP_TIMEOUT, &Request::Pledge(map.cluster, level));
        let ask = |node| async move {
            let peer = self.peer(node).ok_or_else(|| map.removal_of(node))?;
            request.call::<()>(&*self.network, &peer, Class::Gossip, deadline).await
        };
        stream::iter(self.others(map)).map(Ok).try_for_each_concurrent(AT_ONCE, ask).await?;
        self.pledge(level).await
    }

    /// Makes sure that this node never again runs a release that does not support `level`.
    pub(super) async fn pledge(&self, level: FeatureLevel) -> Result<()> {
        check_level(format!("node {:?}", self.name), self.build.supports, level)?;
        // A request that arrives late must not lower a later pledge.
        let mut pledged = self.pledged.lock().await;
        let level = level.max(store::identity_level(&self.storage));
        if *pledged < level {
            store::save_identity(&self.storage, self.id, level).await?;
            *pledged = level;
            tracing::info!(level = level.0, "older releases can no longer open this directory");
        }
        Ok(())
    }
}
