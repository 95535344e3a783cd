//! Looks up several keys in step, so that their cache misses overlap.

use clewdb_protocol::Result;
use smallvec::SmallVec;

use super::View;
use crate::storage::probe::Probe;
use crate::storage::table::{Found, OnDamage, Table};
use crate::storage::{RecordRef, SeqNo, prefetch};

/// How many keys are under way at a time.
const TOGETHER: usize = 16;

/// The newest place that may hold a key.
enum Location<'a> {
    Memtable(SeqNo, RecordRef<'a>),
    Block(&'a Table, usize),
    /// There is none, or it is damaged.
    Unknown,
}

impl View {
    /// Gives `read` what [`find`](Self::find) would for each probe, but for erasures.
    pub(super) fn find_each<'k>(
        &self,
        mut probes: impl Iterator<Item = Probe<'k>>,
        mut read: impl FnMut(usize, Option<RecordRef<'_>>) -> Result<()>,
    ) -> Result<()> {
        let mut done = 0;
        while let group = probes.by_ref().take(TOGETHER).collect::<SmallVec<[_; TOGETHER]>>()
            && !group.is_empty()
        {
            for probe in &group {
                self.memtables().for_each(|memtable| memtable.prefetch(probe));
                self.candidates(probe).for_each(|table| table.prefetch(probe));
            }
            let locations: SmallVec<[_; TOGETHER]> =
                group.iter().map(|it| self.locate(it)).collect();
            locations[0].prefetch();
            for (place, (probe, location)) in group.iter().zip(&locations).enumerate() {
                locations.get(place + 1).inspect(|next| next.prefetch());
                let found =
                    self.follow(location, probe)?.filter(|found| !found.header.is_erasure());
                read(done + place, found.as_ref().map(Found::record))?;
            }
            done += group.len();
        }
        Ok(())
    }

    fn locate(&self, probe: &Probe<'_>) -> Location<'_> {
        if let Some((seq, record)) = self.memtables().find_map(|memtable| memtable.get(probe)) {
            return Location::Memtable(seq, record);
        }
        for table in self.candidates(probe) {
            match table.locate(probe) {
                Ok(Some(block)) => return Location::Block(table, block),
                Ok(None) => {}
                Err(_) => break,
            }
        }
        Location::Unknown
    }

    fn follow<'a>(
        &'a self,
        location: &Location<'a>,
        probe: &Probe<'_>,
    ) -> Result<Option<Found<'a>>> {
        match *location {
            Location::Memtable(seq, record) => Ok(Some(Found::new(seq, record))),
            Location::Block(table, block) if let Some(found) = table.get_from(block, probe)? => {
                Ok(Some(found))
            }
            _ => self.find(probe, OnDamage::Fail),
        }
    }
}

impl Location<'_> {
    fn prefetch(&self) {
        match self {
            Self::Memtable(_, record) => prefetch(record.value.unwrap_or_default()),
            Self::Block(table, block) => table.prefetch_contents(*block),
            Self::Unknown => {}
        }
    }
}
