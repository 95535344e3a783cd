//! The manifest's file. It is always written whole and renamed into place, so it has no history to
//! grow by and no tail to tear.

use std::collections::HashSet;
use std::path::Path;

use clewdb_protocol::version::HybridTime;
use clewdb_protocol::{Error, Result};

use crate::storage::disk::{Directory, FileName, LogNumber, SyncPoint, SyncedDraft};
use crate::storage::encoding::{self, FORMAT, Reader, SIGNATURE_BYTES};
use crate::storage::levels::{LEVELS, Levels, Trees};
use crate::storage::output::TableMaker;
use crate::storage::record::{HighWaterMark, PerKeyspace};
use crate::storage::table::{Table, TableInfo};
use crate::storage::{Keyspace, SeqNo, StoreId, TableId};

const MAGIC: &[u8; 8] = b"ClewDB/M";
/// The format of a store whose files may have the keyspace of transactions. Release 0.1.0 would take
/// that for damage, so it must be refused here, before it reads any log.
const WITH_TRANSACTIONS: u32 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::storage) enum Purpose {
    Live = 0,
    /// Cannot be opened, so that it can only come back under a new id.
    Backup = 1,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::storage) struct Manifest {
    pub store_id: StoreId,
    pub purpose: Purpose,
    pub allows_transactions: bool,
    /// This log must exist, and holds the writes after `flushed`. `None` if no log holds any.
    pub first_log: Option<LogNumber>,
    pub flushed: HighWaterMark,
    pub next_table: TableId,
    /// With their levels, and in the order of [`Trees::tables`].
    pub tables: Vec<(usize, TableInfo)>,
}

impl Manifest {
    /// The manifest of a new store.
    pub fn empty() -> Self {
        Self {
            store_id: StoreId(rand::random()),
            purpose: Purpose::Live,
            allows_transactions: false,
            first_log: None,
            flushed: HighWaterMark::default(),
            next_table: TableId(1),
            tables: Vec::new(),
        }
    }

    /// A new store's manifest for `trees`, which hold every write through `flushed`.
    pub fn of(trees: &Trees, flushed: HighWaterMark, maker: &TableMaker) -> Self {
        let tables = trees.tables().map(|(level, table)| (level, table.info.clone())).collect();
        let allows_transactions = trees[Keyspace::Transactions].tables().next().is_some();
        Self { allows_transactions, flushed, next_table: maker.next_id(), tables, ..Self::empty() }
    }

    pub fn read(dir: &Directory) -> Result<Self> {
        Self::decode(&dir.map(FileName::Manifest)?, &dir.path_of(FileName::Manifest))
    }

    pub fn write(&self, dir: &Directory) -> Result<()> {
        Self::install(self.prepare(dir)?, dir)
    }

    /// The first half of a write, whose failure changes nothing.
    pub(super) fn prepare(&self, dir: &Directory) -> Result<SyncedDraft> {
        let mut draft = dir.draft(FileName::Manifest)?;
        draft.append(&self.encode())?;
        draft.sync(SyncPoint::Manifest)
    }

    /// The second half, after whose failure a crash may find either manifest.
    pub(super) fn install(draft: SyncedDraft, dir: &Directory) -> Result<()> {
        draft.publish()?;
        dir.sync(SyncPoint::ManifestName)
    }

    pub fn open_tables(&self, maker: &TableMaker) -> Result<Trees> {
        let mut sorted = PerKeyspace::<[Vec<_>; LEVELS]>::default();
        for (level, info) in &self.tables {
            sorted[info.keyspace][*level].push(Table::open(
                &maker.dir,
                info.clone(),
                &maker.cache,
            )?);
        }
        Ok(Trees::from_fn(|keyspace| Levels(std::mem::take(&mut sorted[keyspace]).map(Into::into))))
    }

    /// Removes every file that this manifest, which must be durable, does not need.
    pub fn discard_obsolete(&self, dir: &Directory) -> Result<()> {
        let live: HashSet<_> = self.tables.iter().map(|(_, info)| info.id).collect();
        for name in dir.list()? {
            match name {
                FileName::Manifest | FileName::Control | FileName::DamagedLog(_) => {}
                FileName::Table(id) if live.contains(&id) => {}
                FileName::Log(number) if self.first_log.is_some_and(|first| number >= first) => {}
                _ => dir.discard(name),
            }
        }
        dir.discard_drafts()
    }

    pub fn encode(&self) -> Vec<u8> {
        let format = if self.allows_transactions { WITH_TRANSACTIONS } else { FORMAT };
        let mut out = encoding::signature(MAGIC, format);
        out.extend(self.store_id.0.to_le_bytes());
        out.push(self.purpose as u8);
        out.extend(self.flushed.time.0.to_le_bytes());
        let first_log = self.first_log.map_or(0, |number| number.0);
        for number in [first_log, self.flushed.seq.0, self.next_table.0, self.tables.len() as u64] {
            encoding::put_varint(&mut out, number);
        }
        for (level, info) in &self.tables {
            out.extend([info.keyspace as u8, *level as u8]);
            encoding::put_varint(&mut out, info.id.0);
            encoding::put_varint(&mut out, info.bytes);
            encoding::put_bytes(&mut out, &info.smallest);
            encoding::put_bytes(&mut out, &info.largest);
        }
        encoding::append_checksum(&mut out, SIGNATURE_BYTES);
        out
    }

    pub fn decode(bytes: &[u8], path: &Path) -> Result<Self> {
        let format = encoding::read_signature(bytes, (MAGIC, WITH_TRANSACTIONS), path, 0)?;
        let body = encoding::strip_checksum(&bytes[SIGNATURE_BYTES..])
            .ok_or_else(|| Error::corruption(path, None, "it fails its checksum"))?;
        Self::decode_body(Reader(body), format == WITH_TRANSACTIONS)
            .filter(Self::is_ordered)
            .ok_or_else(|| Error::corruption(path, None, "it is malformed"))
    }

    fn decode_body(mut reader: Reader<'_>, allows_transactions: bool) -> Option<Self> {
        let store_id = StoreId(u128::from_le_bytes(reader.array()?));
        let purpose = *[Purpose::Live, Purpose::Backup].get(usize::from(reader.u8()?))?;
        let time = HybridTime(reader.u64()?);
        let mut number = || reader.varint().filter(|number| *number < u64::MAX >> 1);
        let first_log = Some(LogNumber(number()?)).filter(|number| number.0 > 0);
        let flushed = HighWaterMark { seq: SeqNo(number()?), time };
        let (next_table, count) = (TableId(number()?), number()?);
        let table = |_| {
            let (keyspace, level) = (reader.keyspace()?, usize::from(reader.u8()?));
            let (id, bytes) = (TableId(reader.varint()?), reader.varint()?);
            let (smallest, largest) = (reader.bytes()?.into(), reader.bytes()?.into());
            let sound = level < LEVELS && id < next_table && bytes < 1 << 44 && smallest <= largest;
            sound.then_some((level, TableInfo { id, keyspace, bytes, smallest, largest }))
        };
        let tables = (0..count).map(table).collect::<Option<_>>()?;
        Some(Self {
            store_id,
            purpose,
            allows_transactions,
            first_log,
            flushed,
            next_table,
            tables,
        })
    }

    fn is_ordered(&self) -> bool {
        self.tables.is_sorted_by(|(a_level, a), (b_level, b)| {
            let (a_place, b_place) = ((a.keyspace, a_level), (b.keyspace, b_level));
            a_place < b_place || (a_place == b_place && (*a_level == 0 || a.largest < b.smallest))
        })
    }
}
