//! The changes that lead from one cluster map to the next.
//!
//! The ring is either at rest, or taking in one node, or giving up nodes. It always keeps an active
//! node, and whatever changes a partition's owners moves the ring epoch.

use std::collections::BTreeSet;

use clewdb_protocol::admin::RingState;
use clewdb_protocol::feature::FeatureLevel;
use clewdb_protocol::peer::NodeId;
use clewdb_protocol::{AliasChange, Error, Result, Schema, SchemaChange, json, limits};
use serde::{Deserialize, Serialize};

use super::check_level;
use super::map::{ClusterMap, Derived, Epoch, Member};
use super::placement::Ring;
use crate::search::CollectionId;

/// How many epochs back a map remembers which change made each.
const RECENT_CHANGES: usize = 128;
/// Every node stores the whole map at every change, and a stored value holds two of them.
const MAP_BYTES: usize = 6 << 20;
/// Of which this much is kept for members and revocations, so that collections cannot block those.
const RESERVED_BYTES: usize = 2 << 20;
/// Each copy of the map holds the collections' metadata as trees.
const METADATA_BYTES: usize = 24 << 20;

/// Names one request for a change, however often it is proposed. Drawn at random.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ChangeId(pub u64);

/// A change to the cluster map.
#[derive(Clone, Debug, PartialEq)]
pub enum MapChange {
    /// Makes a new node known, owning nothing.
    Admit {
        node: NodeId,
        name: String,
        addr: String,
        /// The highest feature level that it is known to support.
        supports: FeatureLevel,
    },
    /// Records a member's new name or address.
    Describe {
        node: NodeId,
        name: String,
        addr: String,
    },
    /// Starts moving a share to the named node.
    Join(String),
    /// Completes a join. It is refused until the data has moved.
    Activate(String),
    /// Starts handing the named node's share over. A node that serves nothing goes at once.
    Remove(String),
    /// The same without that node's help, and also during another change. It cancels a join.
    ForceRemove(String),
    /// Completes the removal of this ring epoch. The nodes propose it once the data has moved.
    FinishRemoval(Epoch),
    CreateCollection {
        name: String,
        schema: Schema,
    },
    DropCollection(String),
    AlterCollection {
        name: String,
        change: SchemaChange,
    },
    /// Applies all of these, or none.
    Aliases(Vec<AliasChange>),
    RevokeToken(String),
    /// Raises the feature level. It is refused if there is a member that has not been `verified` to
    /// support that level, because one was admitted in the meantime.
    RaiseLevel {
        level: FeatureLevel,
        verified: BTreeSet<NodeId>,
    },
}

impl ClusterMap {
    /// The map after `change`, or `None` if it would make no difference.
    pub fn apply(&self, id: ChangeId, change: &MapChange) -> Result<Option<Self>> {
        let mut next = self.clone();
        next.edit(id, change)?;
        if next == *self {
            return Ok(None);
        }
        next.epoch = Epoch(self.epoch.0 + 1);
        next.recent.truncate(RECENT_CHANGES - 1);
        next.recent.push_front(id);
        if !next.ownership().eq(self.ownership()) {
            next.ring_epoch = next.epoch;
            next.derived = Derived::default();
        }
        if next.catalog != self.catalog {
            check_size("the collections' schemas", &next.catalog, MAP_BYTES - RESERVED_BYTES)?;
            // A catalog of 0.1.0 may be past this limit, and must still be able to shrink.
            let limit = METADATA_BYTES.max(metadata_bytes(self));
            limits::check_bytes(
                "all collections' metadata, once parsed,",
                metadata_bytes(&next),
                limit,
            )?;
        }
        check_size("the cluster map", &next, MAP_BYTES)?;
        Ok(Some(next))
    }

    /// Whether change `id`, first proposed on the map of `since`, has been applied. `None` if this
    /// map is too much later to tell.
    pub(in crate::cluster) fn has_applied(&self, id: ChangeId, since: Epoch) -> Option<bool> {
        let found = self.recent.contains(&id);
        let remembered = self.epoch.0.saturating_sub(since.0) <= RECENT_CHANGES as u64;
        (found || remembered).then_some(found)
    }

    pub(in crate::cluster) fn check_name_is_free(&self, node: NodeId, name: &str) -> Result<()> {
        let rival = self.members.iter().find(|&(&id, member)| id != node && &*member.name == name);
        if let Some((_, rival)) = rival {
            return Err(Error::conflict(format!(
                "the name {name:?} is taken by the node at {:?}; choose another, or if that node \
                 is gone for good, free the name with `cluster remove --force`",
                rival.addr
            )));
        }
        Ok(())
    }

    /// Refuses a node that was started with another N than the cluster's.
    pub(in crate::cluster) fn check_replicas(&self, configured: Option<usize>) -> Result<()> {
        configured.filter(|&replicas| replicas != self.replicas).map_or(Ok(()), |replicas| {
            Err(Error::invalid(format!(
                "replicas is {replicas}, but the cluster was founded with {}, which cannot change; \
                 leave the setting out",
                self.replicas
            )))
        })
    }

    fn ownership(&self) -> impl Iterator<Item = (NodeId, RingState, bool)> {
        let in_ring = self.members.iter().filter(|(_, member)| member.state != RingState::None);
        in_ring.map(|(&node, member)| (node, member.state, member.lost))
    }

    fn edit(&mut self, id: ChangeId, change: &MapChange) -> Result<()> {
        match change {
            MapChange::Admit { node, name, addr, supports } => {
                check_level(format_args!("node {name:?}"), *supports, self.feature_level)?;
                self.members.entry(*node).or_insert(Member::new(name, addr, RingState::None));
                self.describe(*node, name, addr)?;
            }
            MapChange::Describe { node, name, addr } => self.describe(*node, name, addr)?,
            MapChange::Join(name) => self.join(name)?,
            MapChange::Activate(name) => self.activate(name)?,
            MapChange::Remove(name) => self.remove(name, false)?,
            MapChange::ForceRemove(name) => self.remove(name, true)?,
            MapChange::FinishRemoval(ring_epoch) => {
                if *ring_epoch == self.ring_epoch {
                    self.members.retain(|_, member| member.state != RingState::Leaving);
                }
            }
            MapChange::CreateCollection { name, schema } => {
                self.catalog.create(CollectionId(id.0), name, schema)?;
            }
            MapChange::DropCollection(name) => self.catalog.drop(name)?,
            MapChange::AlterCollection { name, change } => self.catalog.alter(name, change)?,
            MapChange::Aliases(changes) => {
                changes.iter().try_for_each(|change| self.catalog.change_alias(change))?;
            }
            MapChange::RevokeToken(token) => {
                limits::check_name("the token's id", token)?;
                self.revoked_tokens.insert(token.clone());
            }
            MapChange::RaiseLevel { level, verified } => self.raise_level(*level, verified)?,
        }
        Ok(())
    }

    fn raise_level(&mut self, level: FeatureLevel, verified: &BTreeSet<NodeId>) -> Result<()> {
        if level <= self.feature_level {
            return Ok(());
        }
        if let Some(&newcomer) = self.members.keys().find(|node| !verified.contains(node)) {
            return Err(Error::conflict(format!(
                "node {:?} is not known to support feature level {level}",
                self.name_of(newcomer)
            )));
        }
        self.feature_level = level;
        Ok(())
    }

    fn describe(&mut self, node: NodeId, name: &str, addr: &str) -> Result<()> {
        limits::check_name("the node's name", name)?;
        self.check_name_is_free(node, name)?;
        let member = self.members.get_mut(&node).ok_or_else(|| unknown(name))?;
        (member.name, member.addr) = (name.into(), addr.into());
        Ok(())
    }

    fn join(&mut self, name: &str) -> Result<()> {
        let (node, member) = self.named(name)?;
        if matches!(member.state, RingState::Joining | RingState::Active) {
            return Ok(());
        }
        self.check_at_rest()?;
        let others = self.placed(|member| member.state == RingState::Active);
        let salt = Ring::best_salt(&others, node, self.replicas);
        let (_, member) = self.named(name)?;
        (member.state, member.salt) = (RingState::Joining, salt);
        Ok(())
    }

    fn activate(&mut self, name: &str) -> Result<()> {
        let (_, member) = self.named(name)?;
        if !matches!(member.state, RingState::Joining | RingState::Active) {
            return Err(Error::invalid(format!(
                "node {name:?} is not joining; start with `cluster join`"
            )));
        }
        member.state = RingState::Active;
        Ok(())
    }

    fn remove(&mut self, name: &str, force: bool) -> Result<()> {
        let (node, &mut Member { state, .. }) = self.named(name)?;
        match state {
            RingState::Active if self.in_state(RingState::Active).count() == 1 => {
                return Err(Error::invalid(format!(
                    "node {name:?} is the last active node; join another before removing it"
                )));
            }
            RingState::Active if !force => self.check_at_rest()?,
            RingState::Active | RingState::Leaving => {}
            _ => {
                self.members.remove(&node);
                return Ok(());
            }
        }
        for (&id, member) in &mut self.members {
            if id == node {
                member.state = RingState::Leaving;
                member.lost |= force;
            } else if member.state == RingState::Joining {
                // Every write of the join also reached a quorum of the old owners.
                member.state = RingState::None;
            }
        }
        Ok(())
    }

    fn check_at_rest(&self) -> Result<()> {
        let moving = |m: &&Member| matches!(m.state, RingState::Joining | RingState::Leaving);
        self.members.values().find(moving).map_or(Ok(()), |Member { name, state, .. }| {
            Err(Error::conflict(format!(
                "node {name:?} is {state}, and the ring changes one node at a time; complete that \
                 first, or end it with `cluster remove --force`"
            )))
        })
    }

    fn named(&mut self, name: &str) -> Result<(NodeId, &mut Member)> {
        let found = self.members.iter_mut().find(|(_, member)| &*member.name == name);
        found.map(|(&node, member)| (node, member)).ok_or_else(|| unknown(name))
    }
}

fn unknown(name: &str) -> Error {
    Error::not_found(format!(
        "there is no node {name:?}; `cluster status` lists those known, and `serve --seed` adds one"
    ))
}

fn metadata_bytes(map: &ClusterMap) -> usize {
    map.catalog.collections().iter().map(|it| json::object_size(&it.schema.metadata)).sum()
}

fn check_size(what: &str, value: &impl Serialize, limit: usize) -> Result<()> {
    let json = serde_json::to_vec(value).map_err(|cause| Error::invalid(cause.to_string()))?;
    limits::check_bytes(what, json.len(), limit)
}
