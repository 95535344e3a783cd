//! The decoders of the engine's files, as the fuzzer and the property tests enter them.
//!
//! Each puts the checksums of its input right, since changed bytes would otherwise stop at the
//! first. It returns whether the file was then found sound.

use std::ops::Range;
use std::sync::Arc;

use clewdb_protocol::Result;
use clewdb_protocol::version::{HybridTime, Stamp, UnixMillis, Version, WriterId};

use super::Keyspace::Keys;
use super::control::Control;
use super::disk::{Directory, FileName, LogNumber};
use super::encoding::SIGNATURE_BYTES;
use super::manifest::Manifest;
use super::memtable::Memtable;
use super::probe::Probe;
use super::table::{BlockCache, OnDamage, RunCursor, Table, TableBuilder, TableInfo};
use super::wal::{self, Log, LogEnd, LogHeader};
use super::{Change, Config, Entry, MetaRecords, Previous, Record, SeqNo, StoreId, TableId};
use crate::testing::SimulatedDisk;

const LOG: LogNumber = LogNumber(2);
const LOG_SALT: Range<usize> = 32..36;
const LOG_HEADER_BYTES: usize = 41;
const TABLE: TableId = TableId(1);
/// From where a table gives the size of its blocks to its end.
const TABLE_TAIL_BYTES: usize = 45;
const RECORDS: u64 = 12;

pub fn manifest(bytes: &[u8]) -> bool {
    let mut file = bytes.to_vec();
    seal(&mut file, SIGNATURE_BYTES..bytes.len(), 0);
    Manifest::read(&holding(FileName::Manifest, &file)).is_ok()
}

pub fn control(bytes: &[u8]) -> bool {
    let mut file = bytes.to_vec();
    seal(&mut file, SIGNATURE_BYTES..bytes.len(), 0);
    Control::decode(&file, "CONTROL".as_ref()).is_ok()
}

pub fn control_seeds() -> Vec<Vec<u8>> {
    let (mut meta, end) = (MetaRecords::default(), LogEnd { log: LOG, durable: SeqNo(RECORDS) });
    (0..RECORDS).for_each(|number| meta.set(&key(number), record(number).value.as_deref()));
    vec![Control { store_id: StoreId(1), end, meta: Arc::new(meta) }.encode()]
}

pub fn log(bytes: &[u8]) -> bool {
    let (mut file, mut at) = (bytes.to_vec(), LOG_HEADER_BYTES);
    seal(&mut file, SIGNATURE_BYTES..at, 0);
    while let Some((salt, length)) = u32_at(&file, LOG_SALT.start).zip(u32_at(&file, at + 8)) {
        file[at..at + 4].copy_from_slice(&((salt ^ at) as u32).to_le_bytes());
        seal(&mut file, at..at + 16 + length, LOG.0 as u32);
        at += 16 + length;
    }
    let (dir, memtable) = (holding(FileName::Log(LOG), &file), Memtable::new(1 << 10));
    let replayed = wal::replay(&dir, LOG, SeqNo(0), None, &memtable);
    replayed.is_ok_and(|replayed| replayed.damage.is_empty() && memtable.entries() > 0)
}

pub fn table(bytes: &[u8]) -> bool {
    let (mut file, mut at) = (bytes.to_vec(), 0);
    let blocks_end = u32_at(&file, bytes.len().saturating_sub(TABLE_TAIL_BYTES)).unwrap_or(0);
    while let Some(length) = u32_at(&file, at).filter(|_| at < blocks_end) {
        seal(&mut file, at..at + 9 + length, (TABLE.0 as u32).rotate_left(20) ^ at as u32);
        at += 9 + length;
    }
    seal(&mut file, blocks_end..bytes.len().saturating_sub(SIGNATURE_BYTES), 0);

    let dir = holding(FileName::Table(TABLE), &file);
    // A table with no sound footer is still opened, and its blocks are walked.
    let info = Table::identify(&dir, TABLE).unwrap_or_else(|_| {
        let (smallest, largest) = (key(0).into(), key(RECORDS - 1).into());
        TableInfo { id: TABLE, keyspace: Keys, bytes: file.len() as u64, smallest, largest }
    });
    let Ok(table) = Table::open(&dir, info, &Arc::new(BlockCache::new(8 << 10))) else {
        return false;
    };
    for (number, reverse) in [(0, false), (5, false), (5, true), (RECORDS, true)] {
        let (key, run) = (key(number), [Arc::clone(&table)].into());
        let probe = Probe::new(Keys, &key, SeqNo(5));
        _ = table.get(&probe).map(|found| found.map(|found| found.record().to_record()));
        let mut cursor = RunCursor::new(run, 0..1, OnDamage::Skip, false);
        let mut moved = if reverse { cursor.seek_before(Some(&key)) } else { cursor.seek(&key) };
        while moved.is_ok() && cursor.position().is_some() {
            _ = cursor.record();
            moved = cursor.step(reverse);
        }
    }
    table.check().1.is_empty()
}

pub fn manifest_seeds() -> Vec<Vec<u8>> {
    let seed = specimen(FileName::Manifest, |dir| {
        let table = |(level, id)| Ok((level, write_table(dir, TableId(id), 96)?));
        let tables = [(0, 2), (0, 1), (1, 3)].map(table).into_iter().collect::<Result<_>>()?;
        let (store_id, first_log, next_table) = (StoreId(7), Some(LOG), TableId(4));
        Manifest { store_id, first_log, next_table, tables, ..Manifest::empty() }.write(dir)
    });
    vec![seed]
}

pub fn log_seeds() -> Vec<Vec<u8>> {
    let mut seed = specimen(FileName::Log(LOG), |dir| {
        let mut log = Log::create(dir, LogHeader::new(LOG, SeqNo(0), true), None)?;
        let change = |number| {
            let (seq, key, record) = (SeqNo(number + 1), key(number).into(), record(number));
            Change { seq, keyspace: Keys, key, record, previous: Previous::Unknown }
        };
        for first in [0, 3, 6] {
            log.append(&[first, first + 1, first + 2].map(change))?;
            log.sync(0)?;
        }
        log.close()
    });
    // It was drawn at random.
    seed[LOG_SALT].fill(7);
    vec![seed]
}

/// Tables of many blocks and of one.
pub fn table_seeds() -> Vec<Vec<u8>> {
    let seed = |block_bytes| {
        specimen(FileName::Table(TABLE), |dir| write_table(dir, TABLE, block_bytes).map(drop))
    };
    [96, 4096].map(seed).into()
}

fn write_table(dir: &Directory, id: TableId, block_bytes: usize) -> Result<TableInfo> {
    let mut table = TableBuilder::new(dir, &Config { block_bytes, ..Config::default() }, id, Keys)?;
    for number in 0..RECORDS {
        // Every third key has an older version too.
        for seq in [number + 2, 1].into_iter().take(if number % 3 == 2 { 2 } else { 1 }) {
            let (key, record) = (key(number), record(number));
            let record = record.header().with(record.value.as_deref().unwrap_or_default());
            table.add(Entry { key: &key, seq: SeqNo(seq), record })?;
        }
    }
    table.finish()
}

fn key(number: u64) -> Vec<u8> {
    format!("key:{number:06}").into()
}

/// Values that compress and that do not, tombstones and expiries.
fn record(number: u64) -> Record {
    let value = (0..40).map(|at| (at * at * (number / 6 * number)) as u8).collect();
    Record {
        version: Version::of(Stamp { time: HybridTime(number + 1), writer: WriterId(7) }),
        expires_at: number.is_multiple_of(3).then_some(UnixMillis(9)),
        value: (!number.is_multiple_of(4)).then_some(value),
    }
}

fn specimen(name: FileName, write: impl FnOnce(&Directory) -> Result<()>) -> Vec<u8> {
    let dir = empty_directory();
    write(&dir).and_then(|()| dir.map(name)).expect("this disk has no faults").to_vec()
}

fn holding(name: FileName, bytes: &[u8]) -> Directory {
    let dir = empty_directory();
    dir.put(name, bytes).expect("this disk has no faults");
    dir
}

fn empty_directory() -> Directory {
    Directory::new(Arc::new(SimulatedDisk::new(0)), "/".as_ref()).expect("the root is a path")
}

/// Puts right the checksum that ends `span`, if that lies within the file.
fn seal(file: &mut [u8], span: Range<usize>, initial: u32) {
    if let Some((covered, stored)) = file.get_mut(span).and_then(<[u8]>::split_last_chunk_mut) {
        let mut hasher = crc32fast::Hasher::new_with_initial(initial);
        hasher.update(covered);
        *stored = hasher.finalize().to_le_bytes();
    }
}

fn u32_at(bytes: &[u8], at: usize) -> Option<usize> {
    Some(u32::from_le_bytes(*bytes.get(at..)?.first_chunk()?) as usize)
}
