//! The bytes of an acceptor's votes and of its marks. `docs/formats.md` has them as tables.

use std::sync::Arc;

use bytes::{BufMut, Bytes};
use clewdb_protocol::version::{HybridTime, Stamp, UnixMillis, WriterId};
use clewdb_protocol::{Error, ErrorKind, Range, Result};

use super::{Ballot, CommitId, Committed, Decree, Marks, Slot, Vote};
use crate::storage::Reader;

const FORMAT: u8 = 1;
/// The first byte of a vote's key. Intents have 0.
const VOTES: u8 = 1;

/// The key of `id` behind `kind`. Keys sort as ids do.
pub fn key_of(kind: u8, CommitId(stamp): CommitId) -> Vec<u8> {
    let mut key = Vec::with_capacity(25);
    key.put_u8(kind);
    key.put_u64(stamp.time.0);
    key.put_u64(stamp.writer.0);
    key
}

/// Reads the start of a key that [`key_of`] made.
pub fn id_in(key: &mut Reader<'_>) -> Option<CommitId> {
    key.u8()?;
    let mut number = || key.array().map(u64::from_be_bytes);
    Some(CommitId(Stamp { time: HybridTime(number()?), writer: WriterId(number()?) }))
}

/// Decodes a record of `what`, which starts with its format.
pub fn decode<'a, T>(
    what: &str,
    value: &'a [u8],
    fields: impl FnOnce(&mut Reader<'a>) -> Option<T>,
) -> Result<T> {
    let mut reader = Reader(value);
    match reader.u8() {
        Some(newer) if newer > FORMAT => Err(Error::unsupported(format!(
            "{what} has format {newer} and this release reads {FORMAT}; upgrade this node"
        ))),
        format => format
            .filter(|format| *format == FORMAT)
            .and_then(|_| fields(&mut reader))
            .ok_or_else(|| Error::new(ErrorKind::Corruption, format!("{what} is malformed"))),
    }
}

pub fn start_record(capacity: usize) -> Vec<u8> {
    let mut out = Vec::with_capacity(1 + capacity);
    out.put_u8(FORMAT);
    out
}

pub(super) fn key(id: CommitId) -> Bytes {
    key_of(VOTES, id).into()
}

pub(super) fn all_votes() -> Range {
    Range::prefix([VOTES])
}

pub(super) fn votes_below(time: HybridTime) -> Range {
    all_votes().before(key(CommitId(Stamp { time, ..Stamp::ZERO })))
}

pub fn encode_vote(vote: &Vote) -> Vec<u8> {
    let put_ballot = |out: &mut Vec<u8>, ballot: Ballot| {
        out.put_u32_le(ballot.round);
        out.put_u64_le(ballot.proposer);
    };
    let put_stamp = |out: &mut Vec<u8>, stamp: Stamp| {
        out.put_u64_le(stamp.time.0);
        out.put_u64_le(stamp.writer.0);
    };
    let mut out = start_record(96);
    out.put_u16_le(vote.home.into());
    put_ballot(&mut out, vote.promised);
    let Some((ballot, decree)) = &vote.accepted else { return out };
    put_ballot(&mut out, *ballot);
    let Decree::Commit(committed) = decree else { return out };
    out.put_u32_le(committed.attempt);
    put_stamp(&mut out, committed.stamp);
    for slot in &committed.slots {
        out.put_u8(slot.map_or(0, |slot| 1 + u8::from(slot.expires_at.is_some())));
        if let Some(Slot { base, expires_at }) = slot {
            put_stamp(&mut out, *base);
            expires_at.iter().for_each(|expiry| out.put_u64_le(expiry.0));
        }
    }
    out
}

pub fn decode_vote(value: &[u8]) -> Result<Vote> {
    let ballot = |from: &mut Reader<'_>| Some(Ballot { round: from.u32()?, proposer: from.u64()? });
    decode("the record of a commit's outcome", value, |from| {
        let home = u16::from_le_bytes(from.array()?).try_into().ok()?;
        let mut vote = Vote { home, promised: ballot(from)?, accepted: None };
        if !from.0.is_empty() {
            vote.accepted = Some((ballot(from)?, decode_decree(from)?));
        }
        Some(vote)
    })
}

fn decode_decree(from: &mut Reader<'_>) -> Option<Decree> {
    if from.0.is_empty() {
        return Some(Decree::Abort);
    }
    let (attempt, stamp, mut slots) = (from.u32()?, from.stamp()?, Vec::new());
    while let Some(kind) = from.u8() {
        slots.push(match kind {
            0 => None,
            1 => Some(Slot { base: from.stamp()?, expires_at: None }),
            2 => Some(Slot { base: from.stamp()?, expires_at: Some(UnixMillis(from.u64()?)) }),
            _ => return None,
        });
    }
    Some(Decree::Commit(Arc::new(Committed { attempt, stamp, slots })))
}

pub(super) fn encode_marks(Marks { sealed, forgotten, horizon }: Marks) -> Vec<u8> {
    let mut out = start_record(24);
    [sealed, forgotten, horizon].iter().for_each(|time| out.put_u64_le(time.0));
    out
}

pub fn decode_marks(value: &[u8]) -> Result<Marks> {
    decode("transactions/marks", value, |from| {
        let mut time = || from.u64().map(HybridTime);
        Some(Marks { sealed: time()?, forgotten: time()?, horizon: time()? })
    })
}

#[cfg(test)]
mod tests {
    use clewdb_protocol::partition::PartitionId;

    use super::*;

    #[test]
    fn every_kind_of_vote_comes_back_and_a_newer_format_is_refused_by_name() {
        let stamp = Stamp { time: HybridTime(5), writer: WriterId(6) };
        let slots = [None, Some(None), Some(Some(UnixMillis(9)))];
        let slots =
            slots.map(|slot| slot.map(|expires_at| Slot { base: stamp, expires_at })).into();
        let commit = Decree::Commit(Arc::new(Committed { attempt: 3, stamp, slots }));
        for decree in [None, Some(Decree::Abort), Some(commit)] {
            let mut vote = Vote::blank(PartitionId::of(b"k"));
            vote.cast(Ballot { round: 2, proposer: 8 }, decree).unwrap();
            let mut bytes = encode_vote(&vote);
            assert_eq!(decode_vote(&bytes), Ok(vote));
            assert_eq!(
                decode_vote(&bytes[..bytes.len() - 1]).unwrap_err().kind(),
                ErrorKind::Corruption
            );
            bytes[0] = 2;
            assert!(decode_vote(&bytes).unwrap_err().message().contains("format 2"));
        }
    }
}
