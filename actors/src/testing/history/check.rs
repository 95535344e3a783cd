//! Checks one key's calls, with no knowledge of versions.
//!
//! A write is *settled* from the time that it is acknowledged or first read. It is *superseded* once
//! a write that is known to be later in the order has settled, and no read that begins after that
//! may return it.

use std::collections::HashMap;
use std::time::Duration;

use bytes::Bytes;

use super::{Outcome, Read, Write};

const NEVER: Duration = Duration::MAX;

/// How a read broke the promise.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Breach {
    #[error("returned a value that nobody had written")]
    Unwritten,
    #[error("returned the value of a write that was refused")]
    Refused,
    #[error("returned a value that had been overwritten")]
    Stale,
    #[error("returned a value that had been deleted")]
    Undeleted,
    #[error("found nothing, though a put had settled and no delete can have followed it")]
    Lost,
}

/// A read that broke the promise.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a read of {key:?} {breach}: {read:?}, against {write:?}")]
pub struct Violation {
    pub key: Bytes,
    pub breach: Breach,
    pub read: Read,
    /// The write that shows it, if one does.
    pub write: Option<Write>,
}

/// What the calls show of one write.
struct Evidence<'a> {
    write: &'a Write,
    settled: Duration,
    /// When the last read that returned it began. It is at or after all that had settled by then.
    last_read: Duration,
}

impl Evidence<'_> {
    /// The time by which it had its version.
    fn stamped(&self) -> Duration {
        let ended = if self.write.outcome == Outcome::Stamped { self.write.ended } else { NEVER };
        ended.min(self.settled)
    }

    fn precedes(&self, other: &Self, skew: Duration) -> bool {
        let (ours, theirs) = (self.write, other.write);
        let one_client = ours.client == theirs.client && ours.outcome == Outcome::Acknowledged;
        let margin = if one_client { Duration::ZERO } else { skew };
        self.stamped().saturating_add(margin) < theirs.began || self.settled < other.last_read
    }
}

pub(super) fn key(
    key: &Bytes,
    writes: &[Write],
    reads: &[Read],
    skew: Duration,
) -> Result<(), Box<Violation>> {
    let violation = |breach, read: &Read, write: Option<&Write>| {
        Box::new(Violation { key: key.clone(), breach, read: read.clone(), write: write.cloned() })
    };
    let mut all: Vec<_> = writes.iter().map(before_reads).collect();
    let mut puts = HashMap::new();
    for (position, write) in writes.iter().enumerate() {
        if let Some(value) = &write.value {
            assert!(puts.insert(value, position).is_none(), "two puts of {value:?} to {key:?}");
        }
    }
    for read in reads {
        let Some(value) = &read.value else { continue };
        let put = puts.get(value).map(|&position| &mut all[position]);
        let put = put.filter(|put| put.write.began <= read.ended);
        let put = put.ok_or_else(|| violation(Breach::Unwritten, read, None))?;
        if put.write.outcome == Outcome::Refused {
            return Err(violation(Breach::Refused, read, Some(put.write)));
        }
        if read.settles {
            put.settled = put.settled.min(read.ended);
            put.last_read = put.last_read.max(read.began);
        }
    }

    let mut by_settling: Vec<_> = (0..all.len()).filter(|&n| all[n].settled != NEVER).collect();
    by_settling.sort_by_key(|&n| all[n].settled);
    let successor = |earlier: usize| {
        let follows = |&&n: &&usize| n != earlier && all[earlier].precedes(&all[n], skew);
        let first = (all[earlier].stamped() != NEVER).then(|| by_settling.iter().find(follows));
        first.flatten().map(|&n| &all[n])
    };
    let successors: Vec<_> = (0..all.len()).map(successor).collect();
    let superseded = |n: usize, read: &Read| successors[n].filter(|by| by.settled < read.began);

    for read in reads {
        if let Some(value) = &read.value {
            if let Some(by) = superseded(puts[value], read) {
                let breach =
                    if by.write.value.is_some() { Breach::Stale } else { Breach::Undeleted };
                return Err(violation(breach, read, Some(by.write)));
            }
            continue;
        }
        let settled = by_settling.iter().map(|&n| &all[n]).take_while(|w| w.settled < read.began);
        let mut settled_puts = settled.filter(|put| put.write.value.is_some());
        let explains = |n: usize| {
            let Write { value, began, outcome, .. } = all[n].write;
            value.is_none()
                && *outcome != Outcome::Refused
                && *began <= read.ended
                && superseded(n, read).is_none()
        };
        if let Some(put) = settled_puts.clone().last()
            && !(0..all.len()).rev().any(explains)
        {
            return Err(violation(Breach::Lost, read, Some(put.write)));
        }
        // Whichever delete this read saw came after these puts, so none may be read again.
        if let Some(put) = settled_puts.find(|put| read.settles && put.last_read > read.ended) {
            let again = |r: &&Read| r.value == put.write.value && r.began == put.last_read;
            let again = reads.iter().find(again).unwrap_or(read);
            return Err(violation(Breach::Undeleted, again, Some(put.write)));
        }
    }
    Ok(())
}

fn before_reads(write: &Write) -> Evidence<'_> {
    let settled = if write.outcome == Outcome::Acknowledged { write.ended } else { NEVER };
    Evidence { write, settled, last_read: Duration::ZERO }
}
