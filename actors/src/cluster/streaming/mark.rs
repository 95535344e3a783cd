//! The mending mark, which carries a replica's abstentions across a restart.
//!
//! Format 1 stands for every key, and is all that release 0.1.0 reads. Format 2 lists ranges.

use bytes::BufMut;
use clewdb_protocol::{Error, Range, Result};

use crate::cluster::replica::Abstentions;
use crate::storage::{Keyspace, MetaRecords, Reader};

/// The key of the mark. It is part of the stored format.
pub(super) const KEY: &[u8] = b"repair/mending";
const EVERYTHING: u8 = 1;
const RANGES: u8 = 2;
/// Takes the place of the length of a bound that a range does not have.
const UNBOUNDED: u32 = u32::MAX;

pub(super) fn encode(lost: &Abstentions) -> Vec<u8> {
    if lost.is_everything() {
        return vec![EVERYTHING];
    }
    let mut out = vec![RANGES];
    for (keyspace, range) in lost.ranges() {
        out.put_u8(keyspace as u8);
        for bound in [Some(range.start()), range.end()] {
            out.put_u32_le(bound.map_or(UNBOUNDED, |bound| bound.len() as u32));
            out.put_slice(bound.unwrap_or_default());
        }
    }
    out
}

/// A mark that cannot be read stands for every key.
pub(super) fn load(meta: &MetaRecords) -> Result<Abstentions> {
    let Some(mark) = meta.get(KEY) else { return Ok(Abstentions::default()) };
    match mark.split_first() {
        Some((&newer, _)) if newer > RANGES => Err(Error::unsupported(format!(
            "repair/mending has format {newer} and this release reads up to {RANGES}; upgrade this \
             node"
        ))),
        Some((&RANGES, ranges)) => {
            Ok(decode(Reader(ranges)).unwrap_or_else(Abstentions::everything))
        }
        _ => Ok(Abstentions::everything()),
    }
}

fn decode(mut reader: Reader<'_>) -> Option<Abstentions> {
    let mut ranges = Vec::new();
    while let Some(number) = reader.u8() {
        let keyspace = *Keyspace::ALL.get(usize::from(number)).filter(|it| it.is_replicated())?;
        let length = reader.u32()?;
        let range = Range::all().starting_at(reader.take(length as usize)?);
        ranges.push(match reader.u32()? {
            UNBOUNDED => (keyspace, range),
            length => (keyspace, range.before(reader.take(length as usize)?)),
        });
    }
    Some(ranges.into_iter().collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_come_back_as_they_were_and_everything_keeps_the_released_form() {
        let open = Range::all().after("z");
        let lost = [(Keyspace::Keys, Range::prefix("a")), (Keyspace::Documents, open)];
        let lost = Abstentions::from_iter(lost);
        let bytes = encode(&lost);
        assert_eq!(decode(Reader(&bytes[1..])), Some(lost));
        assert_eq!(decode(Reader(&bytes[1..bytes.len() - 1])), None);
        assert_eq!(encode(&Abstentions::everything()), [1]);
    }
}
