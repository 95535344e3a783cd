//! Founding a new cluster on the data of one node of an old one.

use std::sync::Arc;

use clewdb_protocol::peer::NodeId;
use clewdb_protocol::{Error, Result};
use serde::Serialize;

use super::{Identity, store};
use crate::cluster::consensus::Ledger;
use crate::storage::Storage;

/// What [`recover`] did.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Recovery {
    /// The new cluster's id.
    pub cluster: String,
    /// The name of its one node.
    pub name: String,
    /// The names of the old cluster's other members, which the new one refuses.
    pub left_behind: Vec<String>,
    /// The part of the old cluster's partitions of which this node had a copy, from 0 to 1.
    pub coverage: f64,
    /// What may be lost, in words for the operator.
    pub warning: String,
}

/// Makes a stopped node the only member of a new cluster, with its data and its collections.
///
/// It is for when a majority of the old cluster is gone for good. `storage` must be open with no
/// cluster running on it.
pub async fn recover(storage: &Storage) -> Result<Recovery> {
    let (former, Ledger { map: old, .. }) = store::load_ledger(storage)?.ok_or_else(|| {
        Error::invalid("this directory has never been in a cluster, so there is nothing to recover")
    })?;
    // With a new id and the old ledger, a start after a crash here founds the cluster all the same.
    let id = Identity::renew(storage).await?.id;
    let (name, addr) = old.members.get(&former).map_or_else(
        || (default_name(id), Arc::default()),
        |member| (member.name.to_string(), Arc::clone(&member.addr)),
    );
    let map = old.successor(old.replicas, id, &name, &addr);
    let cluster = map.cluster.to_string();
    store::save_ledger(storage, id, &Ledger::new(Arc::new(map))).await?;

    let others = old.members.keys().filter(|&&node| node != former);
    let mut left_behind: Vec<_> = others.map(|&node| old.name_of(node)).collect();
    left_behind.sort();
    let coverage = old.coverage(former);
    let warning = format!(
        "this node held a copy of {:.0}% of the partitions, and the new cluster has only what is \
         here: writes that it missed are lost, and deletes and revocations that it missed are \
         undone. Other nodes can come back only with empty data directories",
        (coverage * 100.0).floor()
    );
    Ok(Recovery { cluster, name, left_behind, coverage, warning })
}

pub(super) fn default_name(id: NodeId) -> String {
    format!("node-{:08x}", id.0 >> 32)
}
