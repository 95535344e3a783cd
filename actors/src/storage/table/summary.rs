//! What a table says of itself, so that the picker can judge it without reading its blocks.

use clewdb_protocol::version::{HybridTime, Stamp};

use crate::storage::encoding::{self, Reader};
use crate::storage::record::HighWaterMark;
use crate::storage::{Entry, Header, SeqNo};

/// A table keeps between half this many samples and this many, if it has them.
const SAMPLES: usize = 32;

#[derive(Clone, Debug, Default)]
pub(in crate::storage) struct Summary {
    pub smallest: Vec<u8>,
    pub high_water: HighWaterMark,
    pub all: EntryTotals,
    /// Older versions, kept for a snapshot.
    pub shadowed: EntryTotals,
    /// Newest versions that are tombstones or will expire.
    pub reclaimable: EntryTotals,
    pub tombstones: u64,
    /// Evenly spaced among the reclaimable entries.
    pub samples: Vec<(Vec<u8>, Header)>,
    /// While the table is built, one reclaimable entry in two to this power is sampled.
    stride_bits: u32,
}

/// A number of entries, and the size of their keys and values.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::storage) struct EntryTotals {
    pub entries: u64,
    pub bytes: u64,
}

impl EntryTotals {
    fn add(&mut self, entry: &Entry<'_>) {
        self.entries += 1;
        self.bytes += (entry.key.len() + entry.record.value.map_or(0, <[u8]>::len)) as u64;
    }
}

impl Summary {
    pub(super) fn add(&mut self, entry: &Entry<'_>, shadowed: bool) {
        let header = entry.record.header();
        if self.all.entries == 0 {
            self.smallest = entry.key.to_vec();
        }
        self.high_water =
            self.high_water.joined(HighWaterMark { seq: entry.seq, time: header.version.time() });
        self.all.add(entry);
        self.tombstones += u64::from(header.tombstone);
        if shadowed {
            self.shadowed.add(entry);
        } else if header.is_reclaimable() {
            if self.samples.len() == SAMPLES {
                self.samples = self.samples.drain(..).step_by(2).collect();
                self.stride_bits += 1;
            }
            if self.reclaimable.entries.trailing_zeros() >= self.stride_bits {
                self.samples.push((entry.key.to_vec(), header));
            }
            self.reclaimable.add(entry);
        }
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        encoding::put_bytes(out, &self.smallest);
        encoding::put_varint(out, self.high_water.seq.0);
        encoding::put_varint(out, self.high_water.time.0);
        for EntryTotals { entries, bytes } in [self.all, self.shadowed, self.reclaimable] {
            encoding::put_varint(out, entries);
            encoding::put_varint(out, bytes);
        }
        encoding::put_varint(out, self.tombstones);
        encoding::put_varint(out, self.samples.len() as u64);
        for (key, header) in &self.samples {
            encoding::put_bytes(out, key);
            encoding::put_header(out, header, Stamp::ZERO);
        }
    }

    pub(super) fn decode(reader: &mut Reader<'_>) -> Option<Self> {
        let smallest = reader.bytes()?.to_vec();
        let high_water =
            HighWaterMark { seq: SeqNo(reader.varint()?), time: HybridTime(reader.varint()?) };
        // Bounded, so that sums over many tables cannot overflow.
        let mut count = || reader.varint().filter(|count| *count < 1 << 44);
        let mut totals = || Some(EntryTotals { entries: count()?, bytes: count()? });
        let (all, shadowed, reclaimable, tombstones) = (totals()?, totals()?, totals()?, count()?);
        let samples = (0..count()?)
            .map(|_| Some((reader.bytes()?.to_vec(), reader.header(Stamp::ZERO)?)))
            .collect::<Option<_>>()?;
        Some(Self {
            smallest,
            high_water,
            all,
            shadowed,
            reclaimable,
            tombstones,
            samples,
            stride_bits: 0,
        })
    }
}
