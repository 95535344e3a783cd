//! How a node makes itself known to each peer: its release, the highest level that it supports, and
//! the [lineage](super::lineage) of its directory.
//!
//! A node exchanges no data and no votes with a peer until that peer has acknowledged its start. So
//! an outdated copy of a directory is in no quorum with a node that knows better.
//!
//! A node of release 0.1.0 cannot read an introduction, so it is sent none. It is recognised by the
//! protocol version of its connection.

use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::feature::{Feature, FeatureLevel};
use clewdb_protocol::peer::{Class, NodeId, Peer, ProtocolVersion};
use clewdb_protocol::{Error, Result};
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::time::{Instant, sleep, timeout};

use super::lineage::SAVE_WAIT;
use super::peers::Build;
use super::wire::{Acknowledgement, Introduction, Json, Request};
use super::{Membership, Shared};
use crate::cluster::ring::check_level;

/// How long a starting node waits for a peer's acknowledgement before it asks the next one too, and
/// how many it asks.
const HEAD_START: Duration = Duration::from_millis(150);
const FIRST_PEERS: usize = 4;
const FIRST_WAIT: Duration = Duration::from_secs(2);

impl Membership {
    /// Whether this node may exchange data and votes with `node`. It takes no lock.
    #[inline]
    pub fn has_met(&self, node: NodeId) -> bool {
        let shared = &*self.shared;
        node == shared.id || shared.introduced.peek().contains_key(&node) || {
            // A node that is no member is refused for that, and by name.
            let map = shared.maps.peek();
            !map.allows(Feature::StartChecks) || !map.members.contains_key(&node)
        }
    }

    /// Has `node` acknowledge this start, unless it already has. The error is `Unavailable`.
    pub async fn meet(&self, node: NodeId, class: Class, deadline: Instant) -> Result<()> {
        if self.has_met(node) {
            return Ok(());
        }
        let introduced = Box::pin(self.shared.introduce(node, class, deadline)).await;
        introduced.map_err(|cause| Error::unavailable(cause.message()))
    }

    /// Sends a member a request about data, once this node has [met](Self::meet) it.
    pub fn call(
        &self,
        peer: Peer,
        class: Class,
        message: Bytes,
        deadline: Instant,
    ) -> BoxFuture<'static, Result<Bytes>> {
        let Some(stranger) = peer.id.filter(|&node| !self.has_met(node)) else {
            return self.shared.network.call(&peer, class, message, deadline);
        };
        let membership = self.clone();
        async move {
            membership.meet(stranger, class, deadline).await?;
            membership.shared.network.call(&peer, class, message, deadline).await
        }
        .boxed()
    }
}

impl Shared {
    /// Introduces a starting node to the first voter that answers, and fails if that refuses it.
    ///
    /// Twins that start together ask in the same order, so one peer sees both and one of them stays.
    pub(super) async fn introduce_to_first(&self) -> Result<()> {
        let (map, deadline) = (self.maps.get(), Instant::now() + FIRST_WAIT);
        let introduce = |(turn, node)| async move {
            sleep(HEAD_START * turn).await;
            self.introduce(node, Class::Quorum, deadline).await
        };
        let voters = map.voters().filter(|&node| node != self.id).take(FIRST_PEERS);
        let mut attempts: FuturesUnordered<_> = (0..).zip(voters).map(introduce).collect();
        while self.refusal.get().is_none() && attempts.next().await.is_some_and(|it| it.is_err()) {}
        self.refusal.get().cloned().map_or(Ok(()), Err)
    }

    /// Tells `node` what this node runs, and learns the same of it.
    pub(super) async fn introduce(
        &self,
        node: NodeId,
        class: Class,
        deadline: Instant,
    ) -> Result<()> {
        let seen = self.exchange(node, class, deadline).await?.seen;
        self.introduced.edit(|introduced| introduced.insert(node, seen));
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
        let lineage = self.starts.to_show().await;
        let request = Request::Introduce(Json(Introduction { cluster, epoch, build, lineage }));
        let Json::<Acknowledgement>(answer) =
            request.call(&*self.network, &peer, class, deadline).await?;
        self.peers.set_build(node, map.epoch, &answer.build);
        let who = format!("node {:?}", self.name);
        check_level(who, self.build.supports, answer.feature_level).map_err(|e| self.refuse(e))?;
        if answer.seen.is_some_and(|start| !self.starts.includes(start)) {
            let refusal = outdated_copy(&self.name, &map.name_of(node));
            self.starts.mark_outdated(&refusal).await;
            return Err(self.refuse(refusal));
        }
        let clocks = answer.clocks.iter().copied();
        self.clock.adopt(clocks.filter(|&(voter, _)| voter != self.id && map.is_voter(voter)));
        Ok(answer)
    }

    /// Answers the introduction of `from`.
    pub(super) async fn acknowledge(
        &self,
        from: NodeId,
        introduction: Introduction,
    ) -> Result<Acknowledgement> {
        let Introduction { cluster, epoch, build, lineage } = introduction;
        self.check_cluster(cluster)?;
        self.peers.set_build(from, epoch, &build);
        let seen = self.peers.note_start(from, &lineage);
        if lineage.latest().is_some_and(|shown| seen != Some(shown)) {
            let node = self.maps.peek().name_of(from);
            tracing::warn!(?node, "refused a process that lacks the latest start of its node");
        }
        // A record that cannot be saved now is saved by the upkeep.
        _ = timeout(SAVE_WAIT, self.peers.save()).await;
        let feature_level = self.maps.peek().feature_level;
        Ok(Acknowledgement {
            build: self.build.clone(),
            feature_level,
            seen,
            clocks: self.clock.readings(),
        })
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
        if self.introduced.peek().contains_key(&node) {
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

fn outdated_copy(name: &str, witness: &str) -> Error {
    Error::unauthorized(format!(
        "this directory is an outdated copy of node {name:?}: node {witness:?} has seen {name:?} \
         start on another, so this one may lack acknowledged writes. If the other still exists, \
         run that one; if not, run `cluster remove {name} --force` and join an empty directory"
    ))
}
