//! Membership's records in the `Meta` keyspace. Each starts with a byte that gives its format.
//!
//! For the identity and the ledger, that byte is the feature level that a release must support to
//! use the directory. Release 0.1.0 and every later one refuse a higher byte by name.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use clewdb_protocol::feature::FeatureLevel;
use clewdb_protocol::peer::NodeId;
use clewdb_protocol::version::HybridTime;
use clewdb_protocol::{Durability, Error, ErrorKind, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::Instant;

use crate::cluster::consensus::Ledger;
use crate::cluster::ring::ClusterMap;
use crate::storage::{Condition, Keyspace, MetaRecords, Storage, StoreId, Write};

/// The format of the records that do not follow the feature level.
const FORMAT: u8 = 1;
const IDENTITY: &str = "ring/identity";
const LEDGER: &str = "ring/ledger";
const STARTS: &str = "ring/starts";
const CLOCK: &str = "clock/latest";
/// Followed by the peer's id, in 16 hexadecimal digits.
const PEER: &str = "ring/peer/";
const SYNCED_TIMEOUT: Duration = Duration::from_secs(30);
/// What need not be synced can be left for next time, and must not hold up a shutdown.
const BUFFERED_TIMEOUT: Duration = Duration::from_secs(1);

/// Refuses a directory that needs a higher level than `supported`.
pub(super) fn check_level(storage: &Storage, supported: FeatureLevel) -> Result<()> {
    let check = |key| load(&storage.meta(), key, supported.0, |_| Some(())).map(drop);
    check(IDENTITY).and_then(|()| check(LEDGER))
}

/// The node's id, and the store for which it was drawn.
pub(super) fn load_identity(storage: &Storage) -> Result<Option<(NodeId, StoreId)>> {
    identity_in(&storage.meta())
}

fn identity_in(meta: &MetaRecords) -> Result<Option<(NodeId, StoreId)>> {
    load(meta, IDENTITY, FeatureLevel::NEWEST.0, |mut record| {
        Some((NodeId(record.try_get_u64_le().ok()?), StoreId(record.try_get_u128_le().ok()?)))
    })
}

/// The level with which the identity was last saved.
pub(super) fn identity_level(storage: &Storage) -> FeatureLevel {
    let format = storage.meta().get(IDENTITY).and_then(|record| record.first().copied());
    format.map_or(FeatureLevel::V1, FeatureLevel)
}

/// From then on, a release that does not support `level` refuses the directory.
pub(super) async fn save_identity(
    storage: &Storage,
    node: NodeId,
    level: FeatureLevel,
) -> Result<()> {
    let parts: [&[u8]; 2] = [&node.0.to_le_bytes(), &storage.store_id().0.to_le_bytes()];
    save(storage, vec![record(IDENTITY, level.0, &parts)], Durability::Synced).await
}

/// The ledger, and the node that wrote it. In a restored directory that is not this one.
pub(super) fn load_ledger(storage: &Storage) -> Result<Option<(NodeId, Ledger)>> {
    ledger_in(&storage.meta())
}

/// The node that these records belong to and its map, if it is a member that can resume from them.
pub(in crate::cluster) fn stored_map(meta: &MetaRecords) -> Option<(NodeId, Arc<ClusterMap>)> {
    let ((id, _), (node, ledger)) = (identity_in(meta).ok()??, ledger_in(meta).ok()??);
    (id == node && ledger.map.members.contains_key(&node)).then_some((node, ledger.map.0))
}

fn ledger_in(meta: &MetaRecords) -> Result<Option<(NodeId, Ledger)>> {
    load(meta, LEDGER, FeatureLevel::NEWEST.0, |mut record| {
        Some((NodeId(record.try_get_u64_le().ok()?), from_json(record)?))
    })
}

pub(super) async fn save_ledger(storage: &Storage, node: NodeId, ledger: &Ledger) -> Result<()> {
    let write = record(LEDGER, ledger.feature_level().0, &[&node.0.to_le_bytes(), &json(ledger)?]);
    save(storage, vec![write], Durability::Synced).await
}

pub(super) fn load_clock(storage: &Storage) -> Result<HybridTime> {
    let latest = load(&storage.meta(), CLOCK, FORMAT, |mut record| record.try_get_u64_le().ok())?;
    Ok(HybridTime(latest.unwrap_or(0)))
}

pub(super) async fn save_clock(storage: &Storage, latest: HybridTime) -> Result<()> {
    let write = record(CLOCK, FORMAT, &[&latest.0.to_le_bytes()]);
    save(storage, vec![write], Durability::Buffered).await
}

pub(super) fn load_starts<T: DeserializeOwned>(storage: &Storage) -> Result<Option<T>> {
    load(&storage.meta(), STARTS, FORMAT, from_json)
}

pub(super) async fn save_starts(storage: &Storage, starts: &impl Serialize) -> Result<()> {
    save(storage, vec![record(STARTS, FORMAT, &[&json(starts)?])], Durability::Synced).await
}

pub(super) fn load_peers<T: DeserializeOwned>(storage: &Storage) -> Result<BTreeMap<NodeId, T>> {
    let mut peers = BTreeMap::new();
    for (key, value) in storage.meta().with_prefix(PEER) {
        let key = String::from_utf8_lossy(key);
        let node = u64::from_str_radix(&key[PEER.len()..], 16).map_err(|_| damaged(&key))?;
        peers.insert(NodeId(node), decode(&key, value, FORMAT, from_json)?);
    }
    Ok(peers)
}

/// Writes the records of the peers that have one, and erases those of the others.
pub(super) async fn save_peers<T: Serialize>(
    storage: &Storage,
    peers: &[(NodeId, Option<&T>)],
) -> Result<()> {
    let write = |&(node, peer): &(NodeId, Option<&T>)| {
        let key = format!("{PEER}{node}");
        Ok(match peer {
            Some(peer) => record(key, FORMAT, &[&json(peer)?]),
            None => Write::erase(Keyspace::Meta, key),
        })
    };
    save(storage, peers.iter().map(write).collect::<Result<_>>()?, Durability::Synced).await
}

fn json(value: &impl Serialize) -> Result<Vec<u8>> {
    serde_json::to_vec(value).map_err(|cause| Error::invalid(cause.to_string()))
}

fn from_json<T: DeserializeOwned>(json: Bytes) -> Option<T> {
    serde_json::from_slice(&json).ok()
}

fn load<T>(
    meta: &MetaRecords,
    key: &str,
    newest: u8,
    parse: impl FnOnce(Bytes) -> Option<T>,
) -> Result<Option<T>> {
    meta.get(key).map(|value| decode(key, value, newest, parse)).transpose()
}

fn decode<T>(
    key: &str,
    value: &Bytes,
    newest: u8,
    parse: impl FnOnce(Bytes) -> Option<T>,
) -> Result<T> {
    match value.first() {
        Some(&newer) if newer > newest => Err(Error::unsupported(format!(
            "the record {key:?} has format {newer}, and this release reads none above {newest}; run \
             the newer release that wrote it"
        ))),
        Some(1..) => parse(value.slice(1..)).ok_or_else(|| damaged(key)),
        _ => Err(damaged(key)),
    }
}

fn damaged(key: &str) -> Error {
    let what = format!("the record {key:?} cannot be read; restore this node, or replace it");
    Error::new(ErrorKind::Corruption, what)
}

fn record(key: impl Into<Bytes>, format: u8, parts: &[&[u8]]) -> Write {
    Write::local(Keyspace::Meta, key, [&[format], &parts.concat()[..]].concat())
}

async fn save(storage: &Storage, writes: Vec<Write>, durability: Durability) -> Result<()> {
    let timeout = if durability == Durability::Synced { SYNCED_TIMEOUT } else { BUFFERED_TIMEOUT };
    storage.write(writes, Condition::Always, durability, Instant::now() + timeout).await.map(drop)
}

/// Whether a save failed because the disk is full or failing.
pub(super) fn is_disk_failure(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Io | ErrorKind::OutcomeUnknown)
}
