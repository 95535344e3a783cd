//! What a node remembers of each peer, across its own restarts.
//!
//! An edit is visible at once, and on disk after the next [`PeerRecords::save`] that succeeds. So a
//! node whose disk is full still knows its peers for as long as it runs.

use std::collections::BTreeMap;
use std::sync::Arc;

use clewdb_protocol::Result;
use clewdb_protocol::feature::{FIRST_RELEASE, FeatureLevel, RELEASE};
use clewdb_protocol::peer::NodeId;
use serde::{Deserialize, Serialize};

use super::lineage::{Lineage, Start};
use super::published::Published;
use super::store;
use crate::cluster::ring::{ClusterMap, Epoch};
use crate::storage::Storage;

/// The software that a node runs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Build {
    pub(super) release: Arc<str>,
    /// The highest feature level that it supports.
    pub(super) supports: FeatureLevel,
}

impl Build {
    /// Release 0.1.0 for the first level, and otherwise this release.
    pub(super) fn supporting(supports: FeatureLevel) -> Self {
        Self { release: if supports.is_first() { FIRST_RELEASE } else { RELEASE }.into(), supports }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct PeerRecord {
    /// An epoch at which it was a member. A map from before that does not show that it has left.
    member_at: Epoch,
    pub(super) build: Build,
    /// The latest start that it has shown.
    start: Option<Start>,
}

type Records = BTreeMap<NodeId, PeerRecord>;

pub(super) struct PeerRecords {
    storage: Storage,
    latest: Published<Records>,
    /// Locked during a save, so that an earlier state never lands after a later one.
    saved: tokio::sync::Mutex<Arc<Records>>,
}

impl PeerRecords {
    pub(super) fn load(storage: Storage) -> Result<Self> {
        let records = Arc::new(store::load_peers(&storage)?);
        Ok(Self { storage, latest: Published::new(Arc::clone(&records)), saved: records.into() })
    }

    /// Reads a part of the record of `node`, without a lock.
    #[inline]
    pub(super) fn read<T>(&self, node: NodeId, part: impl FnOnce(&PeerRecord) -> T) -> Option<T> {
        self.latest.peek().get(&node).map(part)
    }

    /// Notes what `node`, a member at epoch `member_at`, runs. Returns whether that is news.
    pub(super) fn set_build(&self, node: NodeId, member_at: Epoch, build: &Build) -> bool {
        let is_news = self.read(node, |record| record.build == *build) != Some(true);
        if is_news {
            self.latest.edit(|records| {
                let first = PeerRecord { member_at, build: build.clone(), start: None };
                records.entry(node).or_insert(first).build = build.clone();
            });
        }
        is_news
    }

    /// Notes the latest start in the `lineage` of a known `node`, unless that lacks the start noted
    /// before. Returns the one that is now noted.
    pub(super) fn note_start(&self, node: NodeId, lineage: &Lineage) -> Option<Start> {
        let noted = || self.read(node, |record| record.start).flatten();
        if noted() != lineage.latest() {
            self.latest.edit(|records| {
                if let Some(record) = records.get_mut(&node)
                    && record.start.is_none_or(|start| lineage.includes(start))
                {
                    record.start = lineage.latest();
                }
            });
        }
        noted()
    }

    /// Forgets the nodes that `map` shows to have left.
    pub(super) fn prune(&self, map: &ClusterMap) {
        let stays = |node: &NodeId, record: &PeerRecord| {
            map.members.contains_key(node) || record.member_at > map.epoch
        };
        if !self.latest.peek().iter().all(|(node, record)| stays(node, record)) {
            self.latest.edit(|records| records.retain(|node, record| stays(node, record)));
        }
    }

    /// Syncs the records that differ from those on disk.
    pub(super) async fn save(&self) -> Result<()> {
        let mut saved = self.saved.lock().await;
        let latest = self.latest.get();
        if Arc::ptr_eq(&saved, &latest) {
            return Ok(());
        }
        let changed = latest.iter().filter(|&(node, record)| saved.get(node) != Some(record));
        let gone = saved.keys().filter(|node| !latest.contains_key(node)).map(|&node| (node, None));
        let changes: Vec<_> =
            changed.map(|(&node, record)| (node, Some(record))).chain(gone).collect();
        if !changes.is_empty() {
            store::save_peers(&self.storage, &changes).await?;
        }
        *saved = latest;
        Ok(())
    }
}
