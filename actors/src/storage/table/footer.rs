//! Everything in a table after its blocks.

use std::path::Path;

use bytes::Bytes;
use clewdb_protocol::{Error, Result};

use super::bloom::{self, LINE_BYTES};
use super::index::{Index, IndexBuilder};
use super::summary::Summary;
use crate::storage::encoding::{self, FORMAT, Reader, SIGNATURE_BYTES};
use crate::storage::{Keyspace, TableId};

const MAGIC: &[u8; 8] = b"ClewDB/T";
/// The size of the blocks, the size of the filter, the table's id, its keyspace and the checksum.
const FOOTER_BYTES: usize = 8 + 8 + 8 + 1 + 4;
const BAD_INDEX: &str = "its index fails its checksum";

pub(super) struct Footer {
    pub(super) keyspace: Keyspace,
    /// Where in the file it starts.
    pub(super) blocks_bytes: usize,
    pub(super) filter: Bytes,
    pub(super) index: Index,
    pub(super) summary: Summary,
}

/// The filter starts on a cache line.
fn padding(blocks_bytes: u64) -> usize {
    (blocks_bytes.wrapping_neg() % LINE_BYTES as u64) as usize
}

pub(super) fn encode(
    (id, keyspace): (TableId, Keyspace),
    blocks_bytes: u64,
    hashes: &[u64],
    index: &IndexBuilder,
    summary: &Summary,
) -> Vec<u8> {
    let (mut out, filter) = (vec![0; padding(blocks_bytes)], bloom::build(hashes));
    out.extend_from_slice(&filter);
    index.encode(&mut out);
    summary.encode(&mut out);
    out.extend([blocks_bytes, filter.len() as u64, id.0].into_iter().flat_map(u64::to_le_bytes));
    out.push(keyspace as u8);
    encoding::append_checksum(&mut out, 0);
    out.extend(encoding::signature(MAGIC, FORMAT));
    out
}

impl Footer {
    pub(super) fn decode(file: &Bytes, id: TableId, path: &Path) -> Result<Self> {
        let end = file.len().saturating_sub(SIGNATURE_BYTES);
        encoding::check_signature(file, MAGIC, path, end)?;
        let fields = || {
            let mut reader = Reader(&file[end.checked_sub(FOOTER_BYTES)?..]);
            let mut size = || usize::try_from(reader.u64()?).ok();
            let (blocks_bytes, filter_bytes) = (size()?, size()?);
            reader.u64().filter(|stored| *stored == id.0)?;
            let keyspace = reader.keyspace()?;

            let mut reader = Reader(encoding::strip_checksum(file.get(blocks_bytes..end)?)?);
            reader.take(padding(blocks_bytes as u64))?;
            let filter = file.slice_ref(reader.take(filter_bytes)?);
            let index = Index::decode(file, &mut reader, blocks_bytes)?;
            let summary = Summary::decode(&mut reader)?;
            Some(Self { keyspace, blocks_bytes, filter, index, summary })
        };
        fields().ok_or_else(|| Error::corruption(path, None, BAD_INDEX))
    }

    /// Checks what a file has after its blocks, which was `length` bytes when it was written.
    pub(super) fn check(tail: &[u8], length: usize, path: &Path) -> Result<()> {
        let sound = match tail.split_last_chunk::<SIGNATURE_BYTES>() {
            Some((checked, signature)) if tail.len() == length => {
                encoding::strip_checksum(checked).is_some()
                    && encoding::check_signature(signature, MAGIC, path, 0).is_ok()
            }
            _ => return Err(Error::corruption(path, None, "its length has changed")),
        };
        sound.then_some(()).ok_or_else(|| Error::corruption(path, None, BAD_INDEX))
    }
}

/// A table's keyspace, and how many bytes at the start of its file are data blocks.
#[cfg(any(test, fuzzing, feature = "testing"))]
pub(crate) fn data_blocks(file: &[u8]) -> Option<(Keyspace, u64)> {
    let mut reader = Reader(&file[file.len().checked_sub(SIGNATURE_BYTES + FOOTER_BYTES)?..]);
    let (blocks_bytes, _filter_bytes, _id) = (reader.u64()?, reader.u64()?, reader.u64()?);
    Some((reader.keyspace()?, blocks_bytes))
}
