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
enum Lead<'a> {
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
            let leads: SmallVec<[_; TOGETHER]> = group.iter().map(|it| self.lead(it)).collect();
            leads[0].prefetch();
            for (place, (probe, lead)) in group.iter().zip(&leads).enumerate() {
                leads.get(place + 1).inspect(|next| next.prefetch());
                let found = self.follow(lead, probe)?.filter(|found| !found.header.is_erasure());
                read(done + place, found.as_ref().map(Found::record))?;
            }
            done += group.len();
        }
        Ok(())
    }

    fn lead(&self, probe: &Probe<'_>) -> Lead<'_> {
        if let Some((seq, record)) = self.memtables().find_map(|memtable| memtable.get(probe)) {
            return Lead::Memtable(seq, record);
        }
        for table in self.candidates(probe) {
            match table.locate(probe) {
                Ok(Some(block)) => return Lead::Block(table, block),
                Ok(None) => {}
                Err(_) => break,
            }
        }
        Lead::Unknown
    }

    fn follow<'a>(&'a self, lead: &Lead<'a>, probe: &Probe<'_>) -> Result<Option<Found<'a>>> {
        match *lead {
            Lead::Memtable(seq, record) => Ok(Some(Found::new(seq, record))),
            Lead::Block(table, block) if let Some(found) = table.get_from(block, probe)? => {
                Ok(Some(found))
            }
            _ => self.find(probe, OnDamage::Fail),
        }
    }
}

impl Lead<'_> {
    fn prefetch(&self) {
        match self {
            Self::Memtable(_, record) => prefetch(record.value.unwrap_or_default()),
            Self::Block(table, block) => table.prefetch_contents(*block),
            Self::Unknown => {}
        }
    }
}
