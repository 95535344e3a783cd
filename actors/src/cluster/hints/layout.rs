//! A hint's bytes on disk.

use bytes::{Buf, BufMut, Bytes};
use clewdb_protocol::peer::NodeId;
use clewdb_protocol::version::{HybridTime, Stamp, UnixMillis, Version, WriterId};
use clewdb_protocol::{Error, ErrorKind, Range, Result};

use crate::storage::{Keyspace, Record};

const FORMAT: u8 = 1;
const HAS_VALUE: u8 = 1;
const HAS_EXPIRY: u8 = 2;
const KEY_BYTES: usize = 16;
const HEADER_BYTES: usize = 47;

/// Numbers a node's hints in the order in which they were kept.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct HintNo(pub(super) u64);

pub(super) fn key(target: NodeId, number: HintNo) -> Vec<u8> {
    [target.0.to_be_bytes(), number.0.to_be_bytes()].concat()
}

pub(super) fn split_key(mut key: &[u8]) -> Option<(NodeId, HintNo)> {
    (key.len() == KEY_BYTES).then(|| (NodeId(key.get_u64()), HintNo(key.get_u64())))
}

/// The keys of the hints for `target` that are numbered below `end`.
pub(super) fn range(target: NodeId, end: HintNo) -> Range {
    Range::prefix(target.0.to_be_bytes()).before(key(target, end))
}

/// The bytes of a hint's key and value.
pub(super) fn size((key, record): &(Bytes, Record)) -> usize {
    KEY_BYTES + HEADER_BYTES + key.len() + record.value.as_ref().map_or(0, Bytes::len)
}

pub(in crate::cluster) fn encode(keyspace: Keyspace, hint: &(Bytes, Record)) -> Vec<u8> {
    let (key, Record { version, expires_at, value }) = hint;
    let mut out = Vec::with_capacity(size(hint) - KEY_BYTES);
    let flags = value.as_ref().map_or(0, |_| HAS_VALUE) | expires_at.map_or(0, |_| HAS_EXPIRY);
    out.put_slice(&[FORMAT, keyspace as u8, flags]);
    for stamp in [version.base, version.patch] {
        out.put_u64_le(stamp.time.0);
        out.put_u64_le(stamp.writer.0);
    }
    out.put_u64_le(expires_at.unwrap_or_default().0);
    out.put_u32_le(key.len() as u32);
    out.put_slice(key);
    out.put_slice(value.as_deref().unwrap_or_default());
    out
}

pub(in crate::cluster) fn decode(mut bytes: &[u8]) -> Result<(Keyspace, (Bytes, Record))> {
    let malformed = || Error::new(ErrorKind::Corruption, "a stored hint is malformed");
    if let Some(format) = bytes.first().filter(|&&format| format > FORMAT) {
        return Err(Error::unsupported(format!(
            "a stored hint has format {format}, and this release reads up to {FORMAT}; upgrade it"
        )));
    }
    if bytes.len() < HEADER_BYTES || bytes.get_u8() != FORMAT {
        return Err(malformed());
    }
    let (keyspace, flags) = (bytes.get_u8(), bytes.get_u8());
    let mut replicated = [Keyspace::Keys, Keyspace::Documents].into_iter();
    let keyspace = replicated.find(|&known| known as u8 == keyspace).ok_or_else(malformed)?;
    let mut stamp =
        || Stamp { time: HybridTime(bytes.get_u64_le()), writer: WriterId(bytes.get_u64_le()) };
    let version = Version { base: stamp(), patch: stamp() };
    let expires_at = Some(UnixMillis(bytes.get_u64_le())).filter(|_| flags & HAS_EXPIRY != 0);
    let key_bytes = bytes.get_u32_le() as usize;
    let (key, value) = bytes.split_at_checked(key_bytes).ok_or_else(malformed)?;
    let value = (flags & HAS_VALUE != 0).then(|| Bytes::copy_from_slice(value));
    Ok((keyspace, (Bytes::copy_from_slice(key), Record { version, expires_at, value })))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hint(value: Option<&'static str>, expires_at: Option<u64>) -> (Bytes, Record) {
        let stamp = |n| Stamp { time: HybridTime(n), writer: WriterId(n + 1) };
        let version = Version { base: stamp(1), patch: stamp(3) };
        let (expires_at, value) = (expires_at.map(UnixMillis), value.map(Bytes::from));
        ("k".into(), Record { version, expires_at, value })
    }

    #[test]
    fn the_released_layout_stays_as_it_is() {
        let numbers = [1u64, 2, 3, 4, 5].map(u64::to_le_bytes).concat();
        let expected = [&[1, 1, 3][..], &numbers, &[1, 0, 0, 0], b"kv"].concat();
        assert_eq!(encode(Keyspace::Documents, &hint(Some("v"), Some(5))), expected);
    }

    #[test]
    fn empty_values_tombstones_and_expiries_are_told_apart() {
        for hint in [hint(None, None), hint(Some(""), None), hint(Some("v"), Some(0))] {
            let bytes = encode(Keyspace::Keys, &hint);
            assert_eq!(bytes.len() + KEY_BYTES, size(&hint));
            assert_eq!(decode(&bytes).unwrap(), (Keyspace::Keys, hint));
        }
    }

    #[test]
    fn a_short_hint_is_an_error_and_a_newer_format_is_named() {
        let mut bytes = encode(Keyspace::Keys, &hint(None, None));
        assert!((0..bytes.len()).all(|length| decode(&bytes[..length]).is_err()));
        bytes[0] = 2;
        assert!(decode(&bytes).unwrap_err().message().contains("format 2"));
    }
}
