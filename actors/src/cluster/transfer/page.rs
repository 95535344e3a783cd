//! The two scans of a pull: the puller lists what it holds, and the peer finds what is missing.
//!
//! Keys are stored in user order, so both walk a range of keys and pick out the wanted leaves. One
//! pass therefore serves any number of partitions. Each call blocks, and reads a bounded amount.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use clewdb_protocol::version::Version;
use clewdb_protocol::{Range, Result};
use roaring::RoaringBitmap;

use super::message::{Held, Page, PageRequest, Purpose};
use crate::cluster::merkle::digest::{self, Place};
use crate::cluster::replica::Floors;
use crate::cluster::ring::ClusterMap;
use crate::search::record;
use crate::storage::{Cursor, Entry, Keyspace};

/// The most records that a puller lists at once.
pub const HELD_RECORDS: usize = 4096;
pub const PAGE_BYTES: u32 = 1 << 20;
/// The most records, and bytes of them, that one call reads.
const SCAN_LIMIT: (u64, usize) = (1 << 17, 128 << 20);
/// What a record takes on the wire beside its key and value, about.
const RECORD_OVERHEAD: usize = 32;

/// Which records a pull is about.
pub struct Selection {
    pub keyspace: Keyspace,
    pub leaves: Arc<RoaringBitmap>,
    pub floors: Arc<Floors>,
    /// Taken after the snapshot, so that a collection which it lacks is one that was dropped.
    pub map: Arc<ClusterMap>,
}

impl Selection {
    fn place(&self, entry: &Entry<'_>) -> Option<Place> {
        let place = Place::of(self.keyspace, entry.key);
        let wanted = self.leaves.contains(place.leaf())
            && !digest::is_purgeable(&entry.record.header(), self.floors.settled(place.partition))
            && !is_dropped(&self.map, self.keyspace, entry.key);
        wanted.then_some(place)
    }
}

/// Whether `key` is that of a document whose collection is not in `map`.
pub fn is_dropped(map: &ClusterMap, keyspace: Keyspace, key: &[u8]) -> bool {
    keyspace == Keyspace::Documents
        && record::split_key(key).is_none_or(|(id, _)| map.catalog.by_id(id).is_none())
}

/// Where a scan stopped.
#[derive(Debug)]
pub struct ScanEnd {
    /// The first key that was not visited.
    pub resume: Option<Bytes>,
    pub scanned: u64,
}

/// Visits records until `visit` says that it is full, or one call's limit has been read.
pub fn walk(mut cursor: Cursor, mut visit: impl FnMut(Entry<'_>) -> bool) -> Result<ScanEnd> {
    let (mut scanned, mut bytes, mut full) = (0, 0, false);
    while let Some(entry) = cursor.next()? {
        if full || scanned == SCAN_LIMIT.0 || bytes >= SCAN_LIMIT.1 {
            return Ok(ScanEnd { resume: Some(Bytes::copy_from_slice(entry.key)), scanned });
        }
        scanned += 1;
        bytes += entry.key.len() + entry.record.value.map_or(0, <[u8]>::len);
        full = visit(entry);
    }
    Ok(ScanEnd { resume: None, scanned })
}

/// A record that this node holds.
#[derive(Debug)]
pub struct LocalRecord {
    pub key: Bytes,
    pub version: Version,
    pub place: Place,
}

impl LocalRecord {
    pub fn of(place: Place, entry: &Entry<'_>) -> Self {
        Self { key: Bytes::copy_from_slice(entry.key), version: entry.record.version, place }
    }

    pub fn summary(&self) -> Held {
        let fingerprint = self.place.fingerprint(self.version);
        Held { key_hash: self.place.key_hash, base: self.version.base.time, fingerprint }
    }
}

/// Lists the next records that `choose` picks, in key order.
pub fn list(
    cursor: Cursor,
    choose: impl Fn(&Entry<'_>) -> Option<Place>,
) -> Result<(Vec<LocalRecord>, ScanEnd)> {
    let (mut held, mut key_bytes) = (Vec::new(), 0);
    let end = walk(cursor, |entry| {
        if let Some(place) = choose(&entry) {
            held.push(LocalRecord::of(place, &entry));
            key_bytes += entry.key.len();
        }
        held.len() == HELD_RECORDS || key_bytes >= PAGE_BYTES as usize
    })?;
    Ok((held, end))
}

/// Lists what the puller already holds, so that the peer can leave it out.
pub fn list_selected(cursor: Cursor, selection: &Selection) -> Result<(Vec<LocalRecord>, ScanEnd)> {
    list(cursor, |entry| selection.place(entry))
}

/// Collects on the peer what the puller lacks. If the peer is `intact`, what it lacks is really gone.
pub fn fill(
    cursor: Cursor,
    selection: &Selection,
    request: &PageRequest,
    intact: bool,
) -> Result<Page> {
    let positions: HashMap<u64, usize, foldhash::fast::RandomState> =
        request.held.iter().enumerate().map(|(position, held)| (held.key_hash, position)).collect();
    let mut matched = vec![false; request.held.len()];
    let (mut records, mut bytes) = (Vec::new(), 0);
    let ScanEnd { resume, scanned } = walk(cursor, |entry| {
        let Some(place) = selection.place(&entry) else { return false };
        let version = entry.record.version;
        if let Some(&position) = positions.get(&place.key_hash) {
            let held = request.held[position];
            matched[position] = version.base.time >= held.base;
            // A newer record below the settled floor is one that the owners refused.
            let puller_is_ahead = held.base > version.base.time
                && held.base >= selection.floors.settled(place.partition);
            if puller_is_ahead || held.fingerprint == place.fingerprint(version) {
                return false;
            }
        }
        bytes += entry.key.len() + entry.record.value.map_or(0, <[u8]>::len) + RECORD_OVERHEAD;
        records.push((Bytes::copy_from_slice(entry.key), entry.record.to_record()));
        bytes >= request.bytes.min(PAGE_BYTES) as usize
    })?;
    let vouches = intact && request.purpose != Purpose::Repair;
    let unmatched = (0..).zip(matched).filter(|(_, matched)| vouches && !matched);
    let unmatched = unmatched.map(|(position, _)| position).collect();
    Ok(Page { epoch: selection.map.epoch, records, resume, unmatched, scanned })
}

/// `range`, cut off where a scan stopped.
pub fn up_to(range: &Range, resume: Option<&Bytes>) -> Range {
    resume.map_or_else(|| range.clone(), |end| range.clone().before(end))
}
