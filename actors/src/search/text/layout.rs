//! The keys of a segment's records in the `Postings` keyspace, and the frame around their values.
//!
//! A record is written once and never changed. A segment exists if its head does.

use bytes::{BufMut, Bytes};
use clewdb_protocol::version::Version;
use clewdb_protocol::{Error, ErrorKind, Result};

use crate::search::CollectionId;
use crate::storage::{Keyspace, Reader, Snapshot, Write};

const FORMAT: u8 = 1;

/// A hash of all that decides an index's terms. Segments made another way are never read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Fingerprint(u64);

impl Fingerprint {
    pub(super) fn of<'a>(parts: impl Iterator<Item = &'a str>) -> Self {
        let mut bytes = Vec::new();
        for part in parts {
            bytes.put_u32_le(part.len() as u32);
            bytes.put_slice(part.as_bytes());
        }
        Self(xxhash_rust::xxh3::xxh3_64(&bytes))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct SegmentName {
    collection: CollectionId,
    pub(super) index: Fingerprint,
    /// Random, so that a job which outlives its actor can overwrite nothing.
    serial: u64,
}

/// One record of a segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Page {
    Head,
    DocTable(u32),
    Terms(u32),
}

impl SegmentName {
    pub(super) fn fresh(collection: CollectionId, index: Fingerprint) -> Self {
        Self { collection, index, serial: rand::random() }
    }

    pub(super) fn of_key(key: &[u8]) -> Option<Self> {
        let mut reader = Reader(key);
        let mut number = || reader.array().map(u64::from_be_bytes);
        let (collection, index) = (CollectionId(number()?), Fingerprint(number()?));
        Some(Self { collection, index, serial: number()? })
    }

    /// What all the segment's keys start with.
    pub(super) fn prefix(self) -> Vec<u8> {
        [self.collection.0, self.index.0, self.serial].map(u64::to_be_bytes).concat()
    }

    pub(super) fn key(self, page: Page) -> Bytes {
        let (kind, number) = match page {
            Page::Head => (0, 0),
            Page::DocTable(number) => (1, number),
            Page::Terms(number) => (2, number),
        };
        let mut key = self.prefix();
        key.put_u8(kind);
        key.put_u32(number);
        key.into()
    }

    pub(super) fn write(self, page: Page, body: &[u8]) -> Write {
        let key = self.key(page);
        let mut value = Vec::with_capacity(5 + body.len());
        value.put_u8(FORMAT);
        value.put_u32_le(checksum(&key, body));
        value.put_slice(body);
        Write::local(Keyspace::Postings, key, value)
    }

    /// Reads a record's body through `parse`. One that is missing or malformed is `Corruption`.
    pub(super) fn read<T>(
        self,
        snapshot: &Snapshot,
        page: Page,
        parse: impl FnOnce(&[u8]) -> Option<T>,
    ) -> Result<T> {
        let key = self.key(page);
        let read = snapshot.get_with(Keyspace::Postings, &key, |record| {
            let mut reader = Reader(record.value?);
            let (format, sum) = (reader.u8()?, reader.u32()?);
            if sum != checksum(&key, reader.0) || format == 0 {
                return None;
            }
            if format > FORMAT {
                return Some(Err(Error::unsupported(format!(
                    "a text index has format {format}, and this release reads up to {FORMAT}; \
                     upgrade ClewDB"
                ))));
            }
            parse(reader.0).map(Ok)
        });
        read?.flatten().unwrap_or_else(|| Err(self.damage()))
    }

    pub(super) fn damage(self) -> Error {
        let Self { collection, serial, .. } = self;
        let message = format!(
            "segment {serial:016x} of a text index of the collection {collection} is damaged; it \
             will be rebuilt from the documents"
        );
        Error::new(ErrorKind::Corruption, message)
    }
}

fn checksum(key: &[u8], body: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(key);
    hasher.update(body);
    hasher.finalize()
}

impl<'a> Reader<'a> {
    /// A length byte and that many bytes.
    #[inline]
    pub(super) fn term(&mut self) -> Option<&'a [u8]> {
        let length = self.u8()?;
        self.take(length.into())
    }

    pub(super) fn version(&mut self) -> Option<Version> {
        Some(Version { base: self.stamp()?, patch: self.stamp()? })
    }
}

pub(super) fn put_term(out: &mut Vec<u8>, term: &[u8]) {
    out.put_u8(term.len().try_into().expect("the analyzer cuts terms short"));
    out.put_slice(term);
}

pub(super) fn put_version(out: &mut Vec<u8>, version: Version) {
    for stamp in [version.base, version.patch] {
        out.put_u64_le(stamp.time.0);
        out.put_u64_le(stamp.writer.0);
    }
}
