//! The rows of an intent: one for each claim, and then one for each range. They are written in one
//! batch and erased in one. `docs/formats.md` has their bytes as a table.

use std::time::Duration;

use bytes::{BufMut, Bytes};
use clewdb_protocol::partition::PartitionId;
use clewdb_protocol::version::{HybridTime, Version};
use clewdb_protocol::{Range, Result};

use super::{AttemptId, Claim, Expected, Intent};
use crate::cluster::decrees::layout::{decode, id_in, key_of, start_record};
use crate::storage::{Cursor, Keyspace, Reader, Record, Snapshot, Write};

/// The first byte of an intent's keys. Votes have 1.
const INTENTS: u8 = 0;

const CHECK: u8 = 0;
const PUT: u8 = 1;
const DELETE: u8 = 2;
const RANGE: u8 = 3;
const ENDLESS_RANGE: u8 = 4;

pub struct Row<'a> {
    home: PartitionId,
    kind: u8,
    keyspace: Keyspace,
    position: u32,
    /// For a range, its start and its end.
    key: &'a [u8],
    value: &'a [u8],
}

impl<'a> Row<'a> {
    fn encode(&self) -> Vec<u8> {
        let mut out = start_record(12 + self.key.len() + self.value.len());
        out.put_u16_le(self.home.into());
        out.put_slice(&[self.kind, self.keyspace as u8]);
        out.put_u32_le(self.position);
        out.put_u32_le(self.key.len() as u32);
        out.put_slice(self.key);
        out.put_slice(self.value);
        out
    }

    pub fn decode(value: &'a [u8]) -> Result<Self> {
        decode("the record of a transaction's intent", value, |from| {
            let home = u16::from_le_bytes(from.array()?).try_into().ok()?;
            let kind = from.u8().filter(|kind| *kind <= ENDLESS_RANGE)?;
            let keyspace =
                *Keyspace::ALL.get(usize::from(from.u8()?)).filter(|it| it.is_replicated())?;
            let (position, length) = (from.u32()?, from.u32()?);
            Some(Self {
                home,
                kind,
                keyspace,
                position,
                key: from.take(length as usize)?,
                value: from.0,
            })
        })
    }
}

pub(super) fn all_rows() -> Range {
    Range::prefix([INTENTS])
}

fn key(attempt: AttemptId, row: usize) -> Vec<u8> {
    let mut key = key_of(INTENTS, attempt.commit);
    key.put_u32(attempt.number);
    key.put_u32(row as u32);
    key
}

impl Intent {
    /// Its rows. `values` has one for each claim.
    pub fn writes(&self, values: &[Option<Bytes>]) -> Vec<Write> {
        let home = self.home;
        let content = |(claim, value): (&Claim, &Option<Bytes>)| match claim.write {
            Some(_) => value.clone(),
            None => Some(encode_expected(claim.expected)),
        };
        let values = Vec::from_iter(self.claims.iter().zip(values).map(content));
        let claims = self.claims.iter().zip(&values).map(|(claim, value)| Row {
            home,
            kind: claim.write.map_or(CHECK, |_| if value.is_some() { PUT } else { DELETE }),
            keyspace: claim.keyspace,
            position: claim.write.unwrap_or_default(),
            key: &claim.key,
            value: value.as_deref().unwrap_or_default(),
        });
        let ranges = self.ranges.iter().map(|range| Row {
            home,
            kind: range.end().map_or(ENDLESS_RANGE, |_| RANGE),
            keyspace: Keyspace::Keys,
            position: 0,
            key: range.start(),
            value: range.end().unwrap_or_default(),
        });
        let write = |(at, row): (usize, Row<'_>)| {
            Write::local(Keyspace::Transactions, key(self.attempt, at), row.encode())
        };
        claims.chain(ranges).enumerate().map(write).collect()
    }

    /// The tombstones of its rows. With the version of a commit they keep the clock above that commit
    /// after a restart, even if it leaves no record here.
    pub fn erasures(&self, version: Version) -> impl Iterator<Item = Write> {
        let rows = 0..self.claims.len() + self.ranges.len();
        let keys = rows.map(|at| key(self.attempt, at).into());
        keys.map(move |key| Write {
            keyspace: Keyspace::Transactions,
            key,
            record: Record::tombstone(version),
        })
    }

    /// What the claim at `position` writes, which for a delete is nothing. The outer `None` means
    /// that `from` does not have its row.
    pub fn value_in(&self, from: &Snapshot, position: usize) -> Result<Option<Option<Bytes>>> {
        let row = from.get_with(Keyspace::Transactions, &key(self.attempt, position), |record| {
            let value = |row: Row<'_>| (row.kind == PUT).then(|| Bytes::copy_from_slice(row.value));
            Some(Row::decode(record.value?).map(value))
        });
        row?.flatten().transpose()
    }
}

fn encode_expected(expected: Expected) -> Bytes {
    match expected {
        Expected::Unknown => Bytes::new(),
        Expected::Absent => Bytes::from_static(&[0]),
        Expected::Present => Bytes::from_static(&[1]),
        Expected::Version(Version { base, patch }) => {
            let numbers = [base.time.0, base.writer.0, patch.time.0, patch.writer.0];
            Bytes::copy_from_slice(numbers.map(u64::to_le_bytes).as_flattened())
        }
    }
}

fn decode_expected(value: &[u8]) -> Option<Expected> {
    let mut stamps = Reader(value);
    Some(match value {
        [0] => Expected::Absent,
        [1] => Expected::Present,
        _ => Expected::Version(Version { base: stamps.stamp()?, patch: stamps.stamp()? }),
    })
}

fn split_key(key: &[u8]) -> Option<(AttemptId, usize)> {
    let mut key = Reader(key);
    let commit = id_in(&mut key)?;
    let mut number = || key.array().map(u32::from_be_bytes);
    Some((AttemptId { commit, number: number()? }, number()? as usize))
}

/// The intents that a restart finds. Their coordinators get no more time.
///
/// Also returns the erasures of the rows that follow a gap, which only damage leaves.
pub(super) fn load(mut rows: Cursor) -> Result<(Vec<Intent>, Vec<Write>)> {
    let (mut intents, mut strays) = (Vec::<Intent>::new(), Vec::new());
    while let Some(entry) = rows.next()? {
        let Some(value) = entry.record.value else { continue };
        let (row, place) = (Row::decode(value)?, split_key(entry.key));
        if let Some((attempt, 0)) = place {
            let (names, time) = ((attempt, row.home), HybridTime::default());
            intents.push(Intent::new(
                names,
                Default::default(),
                time,
                Duration::ZERO,
                Default::default(),
            ));
        }
        let is_next =
            |it: &&mut Intent| place == Some((it.attempt, it.claims.len() + it.ranges.len()));
        let Some(intent) = intents.last_mut().filter(is_next) else {
            strays.push(Write::erase(Keyspace::Transactions, entry.key.to_vec()));
            continue;
        };
        match row.kind {
            RANGE => intent.ranges.push(Range::all().starting_at(row.key).before(row.value)),
            ENDLESS_RANGE => intent.ranges.push(Range::all().starting_at(row.key)),
            kind => intent.claims.push(Claim {
                keyspace: row.keyspace,
                key: Bytes::copy_from_slice(row.key),
                expected: decode_expected(row.value)
                    .filter(|_| kind == CHECK)
                    .unwrap_or(Expected::Unknown),
                write: (kind != CHECK).then_some(row.position),
            }),
        }
    }
    Ok((intents, strays))
}
