//! The byte layouts that logs, tables and the manifest share.
//!
//! Integers are little-endian. [`Reader`] answers `None` to anything malformed and never panics.

use std::cmp::Ordering;
use std::path::Path;

use clewdb_protocol::version::{HybridTime, Stamp, UnixMillis, Version, WriterId};
use clewdb_protocol::{Error, Result};

use super::{Header, Keyspace};

/// The format of every file but the manifest.
pub(super) const FORMAT: u32 = 1;
pub(super) const SIGNATURE_BYTES: usize = 16;

const TOMBSTONE: u8 = 1;
const OWN_TIME: u8 = 1 << 1;
const OWN_WRITER: u8 = 1 << 2;
const PATCHED: u8 = 1 << 3;
const EXPIRES: u8 = 1 << 4;

/// Byte order. Keys are short, so comparing words in place beats a call to `memcmp`.
#[inline(always)]
pub(super) fn compare_keys(a: &[u8], b: &[u8]) -> Ordering {
    let common = a.len().min(b.len());
    let (x, y) = (&a[..common], &b[..common]);
    let Some(last) = x.last_chunk::<8>().zip(y.last_chunk()) else { return a.cmp(b) };
    let (x, y) = x.as_chunks().0.iter().zip(y.as_chunks().0).find(|(x, y)| x != y).unwrap_or(last);
    u64::from_be_bytes(*x).cmp(&u64::from_be_bytes(*y)).then(a.len().cmp(&b.len()))
}

/// A file's kind and format. It has a checksum of its own, so that damage is never taken for a
/// newer format, whatever the rest of that format looks like.
pub(super) fn signature(magic: &[u8; 8], format: u32) -> Vec<u8> {
    let mut out = [&magic[..], &format.to_le_bytes()].concat();
    append_checksum(&mut out, 0);
    out
}

pub(super) fn check_signature(bytes: &[u8], magic: &[u8; 8], path: &Path, at: usize) -> Result<()> {
    read_signature(bytes, (magic, FORMAT), path, at).map(drop)
}

/// The file's format, if that is no newer than `newest`.
pub(super) fn read_signature(
    bytes: &[u8],
    (magic, newest): (&[u8; 8], u32),
    path: &Path,
    at: usize,
) -> Result<u32> {
    let format = (bytes.get(at..at + SIGNATURE_BYTES).and_then(strip_checksum))
        .and_then(|signature| Reader(signature.strip_prefix(magic)?).u32());
    match format {
        Some(format) if (1..=newest).contains(&format) => Ok(format),
        Some(newer) if newer > newest => Err(Error::unsupported(format!(
            "{} has format version {newer}, and this ClewDB reads up to {newest}; upgrade it",
            path.display()
        ))),
        _ => Err(Error::corruption(path, Some(at as u64), "its signature is wrong")),
    }
}

/// Appends the CRC32 of `out[from..]`.
pub(super) fn append_checksum(out: &mut Vec<u8>, from: usize) {
    let checksum = crc32fast::hash(&out[from..]);
    out.extend(checksum.to_le_bytes());
}

/// The bytes before a trailing CRC32, if it matches them.
pub(super) fn strip_checksum(bytes: &[u8]) -> Option<&[u8]> {
    let (body, checksum) = bytes.split_last_chunk()?;
    (crc32fast::hash(body) == u32::from_le_bytes(*checksum)).then_some(body)
}

#[inline]
pub(super) fn put_varint(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

#[inline]
pub(super) fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put_varint(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

pub(super) fn put_stamp(out: &mut Vec<u8>, stamp: Stamp) {
    out.extend(stamp.time.0.to_le_bytes());
    out.extend(stamp.writer.0.to_le_bytes());
}

/// Writes only what sets `header` apart from a plain put stamped `near`.
#[inline]
pub(super) fn put_header(out: &mut Vec<u8>, header: &Header, near: Stamp) {
    let Version { base, patch } = header.version;
    let at = out.len();
    let mut flags = if header.tombstone { TOMBSTONE } else { 0 };
    out.push(0);
    if base.time != near.time {
        flags |= OWN_TIME;
        let delta = base.time.0.wrapping_sub(near.time.0).cast_signed();
        put_varint(out, ((delta << 1) ^ (delta >> 63)).cast_unsigned());
    }
    if base.writer != near.writer {
        flags |= OWN_WRITER;
        out.extend(base.writer.0.to_le_bytes());
    }
    if patch != Stamp::ZERO {
        flags |= PATCHED;
        put_stamp(out, patch);
    }
    if let Some(expiry) = header.expires_at {
        flags |= EXPIRES;
        put_varint(out, expiry.0);
    }
    out[at] = flags;
}

/// The bytes that are left to decode.
#[derive(Clone, Copy)]
pub(crate) struct Reader<'a>(pub(crate) &'a [u8]);

impl<'a> Reader<'a> {
    #[inline]
    pub(crate) fn take(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.split_off(..count)
    }

    #[inline]
    pub(crate) fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (first, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*first)
    }

    #[inline]
    pub(crate) fn u8(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    #[inline]
    pub(crate) fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    #[inline]
    pub(crate) fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }

    #[inline(always)]
    pub(super) fn varint(&mut self) -> Option<u64> {
        let (mut value, mut shift) = (0, 0);
        while shift < 64 {
            let byte = self.u8()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(value);
            }
            shift += 7;
        }
        None
    }

    #[inline(always)]
    pub(super) fn length(&mut self) -> Option<usize> {
        self.varint()?.try_into().ok()
    }

    #[inline(always)]
    pub(super) fn bytes(&mut self) -> Option<&'a [u8]> {
        let length = self.length()?;
        self.take(length)
    }

    pub(super) fn keyspace(&mut self) -> Option<Keyspace> {
        Keyspace::ALL.get(usize::from(self.u8()?)).copied()
    }

    #[inline]
    pub(crate) fn stamp(&mut self) -> Option<Stamp> {
        Some(Stamp { time: HybridTime(self.u64()?), writer: WriterId(self.u64()?) })
    }

    #[inline(always)]
    pub(super) fn header(&mut self, near: Stamp) -> Option<Header> {
        let flags = self.u8().filter(|flags| *flags < EXPIRES << 1)?;
        let mut version = Version::of(near);
        if flags & OWN_TIME != 0 {
            let zigzag = self.varint()?;
            let delta = (zigzag >> 1) ^ (zigzag & 1).wrapping_neg();
            version.base.time.0 = near.time.0.wrapping_add(delta);
        }
        if flags & OWN_WRITER != 0 {
            version.base.writer = WriterId(self.u64()?);
        }
        if flags & PATCHED != 0 {
            version.patch = self.stamp()?;
        }
        let expires_at = if flags & EXPIRES != 0 { Some(UnixMillis(self.varint()?)) } else { None };
        Some(Header { version, expires_at, tombstone: flags & TOMBSTONE != 0 })
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    proptest! {
        #[test]
        fn keys_compare_as_bytes_do(
            shared in vec(any::<u8>(), 0..20), a in vec(0..3u8, 0..12), b in vec(0..3u8, 0..12)
        ) {
            let (a, b) = ([&shared[..], &a].concat(), [shared, b].concat());
            prop_assert_eq!(super::compare_keys(&a, &b), a.cmp(&b));
        }
    }
}
