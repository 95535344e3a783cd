//! A document as it is stored and replicated: its key, and the bytes of its value.
//!
//! The value is a format byte, a count of vectors, each vector as given, and the payload as JSON.
//! Vectors come first, so that scoring a document parses no JSON.

use std::fmt;

use bytes::{BufMut, Bytes};
use clewdb_protocol::json::Fields;
use clewdb_protocol::partition::PartitionId;
pub use clewdb_protocol::validation::{check, check_vector};
use clewdb_protocol::{DocId, Error, ErrorKind, Range, RawDocument, RawPayload, Result, Vectors};
use serde::{Deserialize, Serialize};

use crate::storage::Keyspace;

const FORMAT: u8 = 1;
const PREFIX_BYTES: usize = size_of::<u64>();

/// Tells a collection from every other, also from an earlier one of the same name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct CollectionId(pub u64);

impl fmt::Display for CollectionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// A little-endian `f32` at any address.
pub type StoredFloat = [u8; 4];

/// The key of a document.
pub fn key(collection: CollectionId, id: &DocId) -> Bytes {
    join_key(collection, &id.to_bytes()).into()
}

/// The key of the document whose id has the byte form `id`.
pub fn join_key(collection: CollectionId, id: &[u8]) -> Vec<u8> {
    [&collection.0.to_be_bytes(), id].concat()
}

/// The keys of a collection's documents, and of its postings.
pub fn range(collection: CollectionId) -> Range {
    Range::prefix(collection.0.to_be_bytes())
}

/// A key's collection, and the byte form of its id.
pub fn split_key(key: &[u8]) -> Option<(CollectionId, &[u8])> {
    let (collection, id) = key.split_first_chunk::<PREFIX_BYTES>()?;
    Some((CollectionId(u64::from_be_bytes(*collection)), id))
}

/// Reads the byte form of an id that came from storage.
pub fn parse_id(id: &[u8]) -> Result<DocId> {
    DocId::from_bytes(id).ok_or_else(|| malformed("its id is neither a number nor text"))
}

/// Names, in `error`, the document whose id has the byte form `id`.
pub fn about(id: &[u8], error: Error) -> Error {
    match DocId::from_bytes(id) {
        Some(id) => error.about(format_args!("document {}", serde_json::Value::from(id))),
        None => error,
    }
}

/// The partition of a replicated record. A document's depends on its id alone.
pub fn partition(keyspace: Keyspace, key: &[u8]) -> PartitionId {
    match split_key(key) {
        Some((_, id)) if keyspace == Keyspace::Documents => PartitionId::of(id),
        _ => PartitionId::of(key),
    }
}

/// The stored value of a document that has passed [`check`].
pub fn encode_raw(document: &RawDocument) -> Bytes {
    const CHECKED: &str = "a schema bounds the number of vectors, their names and their lengths";
    let vector_bytes: usize =
        document.vectors.iter().map(|(name, vector)| 3 + name.len() + 4 * vector.len()).sum();
    let payload = Some(document.payload.text()).filter(|text| text != b"{}").unwrap_or_default();
    let mut value = Vec::with_capacity(3 + vector_bytes + payload.len());
    value.put_u8(FORMAT);
    value.put_u16_le(document.vectors.len().try_into().expect(CHECKED));
    for (name, vector) in &document.vectors {
        value.put_u8(name.len().try_into().expect(CHECKED));
        value.put_u16_le(vector.len().try_into().expect(CHECKED));
        value.put_slice(name.as_bytes());
        value.put_slice(bytemuck::cast_slice(vector));
    }
    value.put_slice(payload);
    value.into()
}

#[cfg(any(test, fuzzing))]
pub fn encode(document: &clewdb_protocol::Document) -> Bytes {
    encode_raw(&document.clone().try_into().expect("a test's document is not too deep"))
}

// Floats are copied to and from records and index files as they lie in memory.
const _: () = assert!(cfg!(target_endian = "little"), "ClewDB needs a little-endian processor");

/// A stored document, read only as far as it is asked for.
#[derive(Clone, Copy, Debug)]
pub struct DocumentRef<'a> {
    vectors: &'a [u8],
    payload: &'a [u8],
}

impl<'a> DocumentRef<'a> {
    /// Checks the framing, and leaves the payload for its reader to check.
    pub fn parse(value: &'a [u8]) -> Result<Self> {
        match *value {
            [FORMAT, low, high, ref body @ ..] => {
                let mut rest = body;
                for _ in 0..u16::from_le_bytes([low, high]) {
                    take_vector(&mut rest).ok_or_else(|| malformed("a vector is cut short"))?;
                }
                Ok(Self { vectors: &body[..body.len() - rest.len()], payload: rest })
            }
            [format, ..] if format > FORMAT => Err(Error::unsupported(format!(
                "a document has format {format}, and this release reads up to {FORMAT}; \
                 upgrade ClewDB"
            ))),
            _ => Err(malformed("it has no header")),
        }
    }

    /// The vector called `name`, if the document has it.
    pub fn vector(&self, name: &str) -> Option<&'a [StoredFloat]> {
        self.vectors().find(|(found, _)| *found == name.as_bytes()).map(|(_, vector)| vector)
    }

    /// The payload as the text of a JSON object.
    pub fn payload_json(&self) -> &'a [u8] {
        if self.payload.is_empty() { b"{}" } else { self.payload }
    }

    /// The payload's top-level fields that are among `names`, which are sorted.
    pub fn fields(&self, names: &'a [String]) -> Result<Fields<'a>> {
        Fields::of(self.payload_json(), names).map_err(RawPayload::malformed)
    }

    pub fn vector_count(&self) -> usize {
        self.vectors().count()
    }

    pub fn to_vectors(&self) -> Result<Vectors> {
        let mut vectors = Vectors::new();
        for (name, vector) in self.vectors() {
            let name = str::from_utf8(name).map_err(|_| malformed("a name is not UTF-8"))?;
            vectors.insert(name.to_owned(), bytemuck::pod_collect_to_vec(vector));
        }
        Ok(vectors)
    }

    #[cfg(any(test, fuzzing))]
    pub fn to_document(&self, id: DocId, with_vectors: bool) -> Result<clewdb_protocol::Document> {
        let payload = RawPayload::unchecked(Bytes::copy_from_slice(self.payload_json()));
        let vectors = if with_vectors { self.to_vectors()? } else { Vectors::new() };
        RawDocument { id, vectors, payload }.try_into()
    }

    fn vectors(&self) -> impl Iterator<Item = (&'a [u8], &'a [StoredFloat])> + use<'a> {
        let mut rest = self.vectors;
        std::iter::from_fn(move || take_vector(&mut rest))
    }
}

fn take_vector<'a>(bytes: &mut &'a [u8]) -> Option<(&'a [u8], &'a [StoredFloat])> {
    let (&[name_bytes, low, high], rest) = bytes.split_first_chunk()?;
    let (name, rest) = rest.split_at_checked(name_bytes.into())?;
    let (vector, rest) = rest.split_at_checked(4 * usize::from(u16::from_le_bytes([low, high])))?;
    *bytes = rest;
    Some((name, vector.as_chunks().0))
}

fn malformed(why: impl fmt::Display) -> Error {
    let message = format!("a stored document is malformed: {why}; write it again or delete it");
    Error::new(ErrorKind::Corruption, message)
}

#[cfg(test)]
mod tests {
    use clewdb_protocol::Document;

    use proptest::prelude::*;

    use super::*;

    fn sample() -> Document {
        Document::new(7).vector([1.0, -2.0]).named_vector("im", [0.5]).field("a", 1)
    }

    #[test]
    fn the_released_layout_stays_as_it_is() {
        let value = b"\x01\x02\0\0\x02\0\0\0\x80\x3f\0\0\0\xc0\x02\x01\0im\0\0\0\x3f{\"a\":1}";
        assert_eq!(encode(&sample()), &value[..]);
        let stored = DocumentRef::parse(value).unwrap();
        assert_eq!(stored.to_document(7.into(), true).unwrap(), sample());
        assert_eq!(stored.vector("im"), Some(&[0.5f32.to_le_bytes()][..]));
        assert_eq!(stored.vector("i"), None);
        assert_eq!(key(CollectionId(258), &"x".into()), &b"\0\0\0\0\0\0\x01\x02\x01x"[..]);
    }

    #[test]
    fn a_newer_format_is_refused_by_name() {
        let error = DocumentRef::parse(&[2, 0, 0]).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Unsupported);
        assert!(error.message().contains("format 2"), "{error}");
    }

    #[test]
    fn the_largest_ids_and_numbers_are_unchanged() {
        let document = Document::new(9_007_199_254_740_993).field("n", u64::MAX);
        let (key, value) = (key(CollectionId(1), &document.id), encode(&document));
        let id = parse_id(split_key(&key).unwrap().1).unwrap();
        assert_eq!(partition(Keyspace::Documents, &key), id.partition());
        assert_eq!(DocumentRef::parse(&value).unwrap().to_document(id, true).unwrap(), document);
    }

    proptest! {
        #[test]
        fn a_damaged_value_is_an_error_or_a_document(at in 0..30usize, byte: u8, cut in 0..31usize) {
            let mut value = encode(&sample()).to_vec();
            value[at] = byte;
            value.truncate(cut);
            let read = DocumentRef::parse(&value).and_then(|d| d.to_document(7.into(), true));
            if let Err(error) = read {
                prop_assert!(matches!(error.kind(), ErrorKind::Corruption | ErrorKind::Unsupported));
            }
        }
    }
}
