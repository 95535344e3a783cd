//! Membership's records in the `Meta` keyspace. Each starts with a byte that gives its format.

use std::time::Duration;

use bytes::{Buf, Bytes};
use clewdb_protocol::peer::NodeId;
use clewdb_protocol::version::HybridTime;
use clewdb_protocol::{Durability, Error, ErrorKind, Result};
use tokio::time::Instant;

use crate::cluster::consensus::Ledger;
use crate::storage::{Condition, Keyspace, Storage, StoreId, Write};

const FORMAT: u8 = 1;
const IDENTITY: &str = "ring/identity";
const LEDGER: &str = "ring/ledger";
const CLOCK: &str = "clock/latest";
const SYNCED_TIMEOUT: Duration = Duration::from_secs(30);
/// What need not be synced can be left for next time, and must not hold up a shutdown.
const BUFFERED_TIMEOUT: Duration = Duration::from_secs(1);

/// The node's id, and the store for which it was drawn.
pub(super) fn load_identity(storage: &Storage) -> Result<Option<(NodeId, StoreId)>> {
    load(storage, IDENTITY, |mut record| {
        Some((NodeId(record.try_get_u64_le().ok()?), StoreId(record.try_get_u128_le().ok()?)))
    })
}

pub(super) async fn save_identity(storage: &Storage, node: NodeId) -> Result<()> {
    let parts: [&[u8]; 2] = [&node.0.to_le_bytes(), &storage.store_id().0.to_le_bytes()];
    save(storage, IDENTITY, &parts, Durability::Synced).await
}

/// The ledger, and the node that wrote it. In a restored directory that is not this one.
pub(super) fn load_ledger(storage: &Storage) -> Result<Option<(NodeId, Ledger)>> {
    load(storage, LEDGER, |mut record| {
        Some((NodeId(record.try_get_u64_le().ok()?), serde_json::from_slice(&record).ok()?))
    })
}

pub(super) async fn save_ledger(storage: &Storage, node: NodeId, ledger: &Ledger) -> Result<()> {
    let json = serde_json::to_vec(ledger).map_err(|cause| Error::invalid(cause.to_string()))?;
    save(storage, LEDGER, &[&node.0.to_le_bytes(), &json], Durability::Synced).await
}

pub(super) fn load_clock(storage: &Storage) -> Result<HybridTime> {
    let latest = load(storage, CLOCK, |mut record| record.try_get_u64_le().ok())?;
    Ok(HybridTime(latest.unwrap_or(0)))
}

pub(super) async fn save_clock(storage: &Storage, latest: HybridTime) -> Result<()> {
    save(storage, CLOCK, &[&latest.0.to_le_bytes()], Durability::Buffered).await
}

fn load<T>(
    storage: &Storage,
    key: &str,
    decode: impl FnOnce(Bytes) -> Option<T>,
) -> Result<Option<T>> {
    let Some(value) = storage.get(Keyspace::Meta, key.as_bytes())?.and_then(|r| r.value) else {
        return Ok(None);
    };
    let decoded = match value.first() {
        Some(&FORMAT) => decode(value.slice(1..)),
        Some(&newer) if newer > FORMAT => {
            return Err(Error::unsupported(format!(
                "the record {key:?} has format {newer}, and this release reads only {FORMAT}; run \
                 the newer release that wrote it"
            )));
        }
        _ => None,
    };
    let damaged = || {
        let what = format!("the record {key:?} cannot be read; restore this node, or replace it");
        Error::new(ErrorKind::Corruption, what)
    };
    decoded.map(Some).ok_or_else(damaged)
}

async fn save(
    storage: &Storage,
    key: &'static str,
    parts: &[&[u8]],
    durability: Durability,
) -> Result<()> {
    let write = Write::local(Keyspace::Meta, key, [&[FORMAT], &parts.concat()[..]].concat());
    let timeout = if durability == Durability::Synced { SYNCED_TIMEOUT } else { BUFFERED_TIMEOUT };
    let deadline = Instant::now() + timeout;
    storage.write(vec![write], Condition::Always, durability, deadline).await.map(drop)
}
