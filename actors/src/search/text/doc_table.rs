//! The documents of one segment. They are numbered from 0 in the order of their ids.

use bytes::BufMut;
use clewdb_protocol::partition::PartitionId;
use clewdb_protocol::version::Version;

use super::layout::put_version;
use super::postings::MAX_DOCUMENTS;
use crate::storage::Reader;

const PAGE_BYTES: usize = 64 << 10;

/// Byte strings in ascending order, stored end to end.
#[derive(Default)]
pub(super) struct SortedBytes {
    bytes: Vec<u8>,
    ends: Vec<u32>,
}

impl SortedBytes {
    pub(super) fn len(&self) -> u32 {
        self.ends.len() as u32
    }

    #[inline]
    pub(super) fn get(&self, at: u32) -> &[u8] {
        let start = at.checked_sub(1).map_or(0, |before| self.ends[before as usize]);
        &self.bytes[start as usize..self.ends[at as usize] as usize]
    }

    /// Refuses a string that is out of order.
    pub(super) fn push(&mut self, string: &[u8]) -> Option<()> {
        let end = u32::try_from(self.bytes.len() + string.len()).ok()?;
        self.len().checked_sub(1).is_none_or(|last| self.get(last) < string).then(|| {
            self.bytes.extend(string);
            self.ends.push(end);
        })
    }

    /// The position of the last string that is not above `string`.
    pub(super) fn floor(&self, string: &[u8]) -> Option<u32> {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            (low, high) =
                if self.get(middle) <= string { (middle + 1, high) } else { (low, middle) };
        }
        low.checked_sub(1)
    }
}

#[derive(Default)]
pub(super) struct DocTable {
    /// In their byte form.
    pub(super) ids: SortedBytes,
    pub(super) versions: Vec<Version>,
    /// In words. A document with no text is listed too, so that a restart need not read it again.
    pub(super) lengths: Vec<u32>,
    pub(super) partitions: Vec<PartitionId>,
}

impl DocTable {
    pub(super) fn len(&self) -> u32 {
        self.ids.len()
    }

    /// Returns the document's number, unless it is out of order or one too many.
    pub(super) fn push(&mut self, id: &[u8], version: Version, length: u32) -> Option<u32> {
        let doc = Some(self.len()).filter(|&doc| doc < MAX_DOCUMENTS)?;
        self.ids.push(id)?;
        self.versions.push(version);
        self.lengths.push(length);
        self.partitions.push(PartitionId::of(id));
        Some(doc)
    }

    pub(super) fn find(&self, id: &[u8]) -> Option<u32> {
        self.ids.floor(id).filter(|&doc| self.ids.get(doc) == id)
    }

    pub(super) fn pages(&self) -> impl Iterator<Item = Vec<u8>> {
        let mut docs = 0..self.len();
        std::iter::from_fn(move || {
            let mut page = Vec::new();
            while page.len() < PAGE_BYTES
                && let Some(doc) = docs.next()
            {
                let id = self.ids.get(doc);
                page.put_u16_le(id.len().try_into().expect("an id fits in a key"));
                page.put_slice(id);
                put_version(&mut page, self.versions[doc as usize]);
                page.put_u32_le(self.lengths[doc as usize]);
            }
            Some(page).filter(|page| !page.is_empty())
        })
    }

    pub(super) fn read_page(&mut self, page: &[u8]) -> Option<()> {
        let mut reader = Reader(page);
        while !reader.0.is_empty() {
            let length = reader.array().map(u16::from_le_bytes)?;
            self.push(reader.take(length.into())?, reader.version()?, reader.u32()?)?;
        }
        Some(())
    }

    pub(super) fn shrink_to_fit(&mut self) {
        self.ids.bytes.shrink_to_fit();
        self.ids.ends.shrink_to_fit();
        self.versions.shrink_to_fit();
        self.lengths.shrink_to_fit();
        self.partitions.shrink_to_fit();
    }
}
