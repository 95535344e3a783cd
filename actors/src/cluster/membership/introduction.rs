//! How a node makes itself known to each peer: its release, and the highest level that it supports.
//!
//! A node of release 0.1.0 cannot read an introduction, so it is sent none. It is recognised by the
//! protocol version of its connection.

use std::time::Duration;

use clewdb_protocol::feature::{Feature, FeatureLevel};
use clewdb_protocol::peer::{Class, NodeId, ProtocolVersion};
use clewdb_protocol::{Error, Result};
use tokio::time::{Instant, timeout};

use super::Shared;
use super::peers::Build;
use super::wire::{Acknowledgement, Introduction, Json, Request};
use crate::cluster::ring::check_level;

/// How long an answer waits for this node's disk. A stalled disk must not cut the node off.
pub(super) const SAVE_WAIT: Duration = Duration::from_secs(1);

impl Shared {
    /// Tells `node` what this node runs, and learns the same of it.
    pub(super) async fn introduce(
        &self,
        node: NodeId,
        class: Class,
        deadline: Instant,
    ) -> Result<()> {
        self.exchange(node, class, deadline).await?;
        self.introduced.edit(|introduced| introduced.insert(node));
        Ok(())
    }

    /// Sends one introduction, and notes the answer.
    pub(super) async fn exchange(
        &self,
        node: NodeId,
        class: Class,
        deadline: Instant,
    ) -> Result<Acknowledgement> {
        let map = self.maps.get();
        self.check_release(node)?;
        if !self.reads_introductions(node) {
            let name = map.name_of(node);
            return Err(Error::unavailable(format!("node {name:?} may still run release 0.1.0")));
        }
        let peer = self.peer(node).ok_or_else(|| map.removal_of(node))?;
        let (cluster, epoch, build) = (map.cluster, map.epoch, self.build.clone());
        let request = Request::Introduce(Json(Introduction { cluster, epoch, build }));
        let Json::<Acknowledgement>(answer) =
            request.call(&*self.network, &peer, class, deadline).await?;
        self.peers.set_build(node, map.epoch, &answer.build);
        let who = format!("node {:?}", self.name);
        check_level(who, self.build.supports, answer.feature_level).map_err(|e| self.refuse(e))?;
        Ok(answer)
    }

    /// Answers the introduction of `from`.
    pub(super) async fn acknowledge(
        &self,
        from: NodeId,
        introduction: Introduction,
    ) -> Result<Acknowledgement> {
        let Introduction { cluster, epoch, build } = introduction;
        self.check_cluster(cluster)?;
        self.peers.set_build(from, epoch, &build);
        // A record that cannot be saved now is saved by the upkeep.
        _ = timeout(SAVE_WAIT, self.peers.save()).await;
        let feature_level = self.maps.peek().feature_level;
        Ok(Acknowledgement { build: self.build.clone(), feature_level })
    }

    /// Whether both this node and `node` are known to be newer than release 0.1.0.
    pub(super) fn reads_introductions(&self, node: NodeId) -> bool {
        let all_do = || self.maps.peek().allows(Feature::LevelChecks);
        let version = self.network.version_of(node);
        !self.build.supports.is_first() && version.map_or_else(all_do, |v| v > ProtocolVersion::V1)
    }

    /// Notes it if `node` runs release 0.1.0, and refuses it if the cluster has moved past that.
    pub(super) fn check_release(&self, node: NodeId) -> Result<()> {
        if self.build.supports.is_first()
            || self.network.version_of(node) != Some(ProtocolVersion::V1)
        {
            return Ok(());
        }
        let (map, build) = (self.maps.peek(), Build::supporting(FeatureLevel::V1));
        let is_news =
            map.members.contains_key(&node) && self.peers.set_build(node, map.epoch, &build);
        if self.introduced.peek().contains(&node) {
            self.introduced.edit(|introduced| introduced.remove(&node));
        }
        let who = format_args!("node {:?}", map.name_of(node));
        let outcome = check_level(who, build.supports, map.feature_level);
        if is_news && let Err(refusal) = &outcome {
            tracing::warn!("{refusal}");
        }
        outcome
    }

    /// What `node` runs, or ran when it was last heard from.
    pub(super) fn build_of(&self, node: NodeId) -> Option<Build> {
        if node == self.id {
            return Some(self.build.clone());
        }
        let recorded = self.peers.read(node, |record| record.build.clone());
        match self.network.version_of(node) {
            Some(ProtocolVersion::V1) => Some(Build::supporting(FeatureLevel::V1)),
            // It has been upgraded, and has yet to say to what.
            Some(_) => recorded.filter(|build| !build.supports.is_first()),
            None => recorded,
        }
    }
}
