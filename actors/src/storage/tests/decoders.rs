//! No bytes make a decoder panic. Most random bytes stop at a checksum, so these tests also change
//! real files and then put the checksums right.

use std::ops::Range as Span;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{RngAlgorithm, TestRng, TestRunner};

use super::*;
use crate::storage::compaction::TableMaker;
use crate::storage::disk::FileName;
use crate::storage::manifest::Manifest;
use crate::storage::memtable::{Memtable, Probe};
use crate::storage::table::{OnDamage, RunCursor, Table};
use crate::storage::wal::{self, LogNumber};

/// A checksum at the end of this span, and the value that it starts from.
type Checksum = (Span<usize>, u32);

/// The last file of a small store that ends in `suffix`.
fn specimen(suffix: &str) -> Vec<u8> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    runtime.block_on(async {
        let disk = SimulatedDisk::new(1);
        let config = Config { cleanup_interval: Duration::from_secs(3600), ..tiny(&disk) };
        let rig = Rig::open(config).await;
        let write = |n: usize| {
            let value = (!n.is_multiple_of(4)).then(|| noise(n / 6 * n, 40).into());
            let expires_at = n.is_multiple_of(3).then_some(UnixMillis(9));
            let record = Record { version: version(n as u64), expires_at, value };
            Write { keyspace: Keys, key: key(n).into(), record }
        };
        rig.write((0..12).map(write)).await;
        rig.flush().await;
        rig.write((0..3).map(write)).await;
        rig.write((3..6).map(write)).await;
        rig.close().await;
        disk.map(files(&disk, suffix).last().unwrap()).unwrap().to_vec()
    })
}

fn u32_at(bytes: &[u8], at: usize) -> usize {
    u32::from_le_bytes(bytes[at..at + 4].try_into().unwrap()) as usize
}

/// Gives `decode` arbitrary bytes, cut-off files, and changed files with right checksums. It says
/// whether it accepted the bytes, which it must do for some of the changed files.
fn fuzz(name: FileName, file: &[u8], checksums: &[Checksum], decode: impl Fn(&Directory) -> bool) {
    let decode = |bytes: &[u8]| {
        let dir = directory(&SimulatedDisk::new(0), "/");
        dir.put(name, bytes).unwrap();
        decode(&dir)
    };
    assert!(decode(file));
    let cases = setting("CLEWDB_TEST_CASES").unwrap_or(1_500) as u32;
    let seed = setting("CLEWDB_TEST_SEED").unwrap_or(1).to_le_bytes().repeat(4);
    let config = ProptestConfig { cases, failure_persistence: None, ..ProptestConfig::default() };
    let mut runner =
        TestRunner::new_with_rng(config, TestRng::from_seed(RngAlgorithm::ChaCha, &seed));
    let end = checksums.iter().map(|(span, _)| span.end).max().unwrap();
    let run = prop_oneof![vec(any::<u8>(), 1..3), vec(Just(0xff), 1..12), vec(Just(0), 1..9)];
    let inputs = (vec(any::<u8>(), 0..200), 0..end, vec((0..end, run), 1..4));
    let accepted = AtomicU64::new(0);
    let outcome = runner.run(&inputs, |(arbitrary, cut, changes)| {
        decode(&arbitrary);
        decode(&[&file[..cut], &arbitrary].concat());
        decode(&file[cut..]);
        let mut changed = file.to_vec();
        for (at, run) in changes {
            changed[at..].iter_mut().zip(run).for_each(|(byte, new)| *byte = new);
        }
        for (span, initial) in checksums {
            let (covered, stored) = changed[span.clone()].split_last_chunk_mut().unwrap();
            let mut hasher = crc32fast::Hasher::new_with_initial(*initial);
            hasher.update(covered);
            *stored = hasher.finalize().to_le_bytes();
        }
        accepted.fetch_add(u64::from(decode(&changed) && changed != file), SeqCst);
        Ok(())
    });
    outcome.unwrap();
    assert!(accepted.into_inner() > u64::from(cases) / 20, "the checksums were not put right");
}

#[test]
fn the_manifest_decoder_never_panics() {
    let file = specimen("MANIFEST");
    fuzz(FileName::Manifest, &file, &[(16..file.len(), 0)], |dir| Manifest::read(dir).is_ok());
}

#[test]
fn the_log_decoder_never_panics() {
    let (file, number) = (specimen(".log"), LogNumber(2));
    let (mut checksums, mut at) = (vec![(16..41, 0)], 41);
    for _ in 0..3 {
        let end = at + 16 + u32_at(&file, at + 8);
        checksums.push((at..end, number.0 as u32));
        at = end;
    }
    fuzz(FileName::Log(number), &file, &checksums, |dir| {
        let memtable = Memtable::new(1 << 10);
        let replayed = wal::replay(dir, number, SeqNo(0), &memtable);
        replayed.is_ok_and(|replayed| replayed.damage.is_empty() && memtable.entries() == 6)
    });
}

#[test]
fn the_table_decoder_never_panics() {
    let (file, id) = (specimen(".sst"), TableId(1));
    let blocks_end = u32_at(&file, file.len() - 45);
    let (mut checksums, mut at) = (vec![(blocks_end..file.len() - 16, 0)], 0);
    while at < blocks_end {
        let end = at + 9 + u32_at(&file, at);
        checksums.push((at..end, 1 << 20 ^ at as u32));
        at = end;
    }
    let sound = directory(&SimulatedDisk::new(0), "/");
    sound.put(FileName::Table(id), &file).unwrap();
    let listed = Table::identify(&sound, id).unwrap();
    let maker = TableMaker::new(sound, tiny(&SimulatedDisk::new(0)), id, &[]);

    fuzz(FileName::Table(id), &file, &checksums, |dir| {
        let info = Table::identify(dir, id).unwrap_or_else(|_| listed.clone());
        let Ok(table) = Table::open(dir, info, &maker.cache) else { return false };
        for (n, reverse) in [(0, false), (5, false), (5, true), (12, true)] {
            let (key, run) = (key(n).into_bytes(), [Arc::clone(&table)].into());
            _ = table
                .get(&Probe::new(Keys, &key, SeqNo(5)))
                .map(|found| found.map(|f| f.record().to_record()));
            let mut cursor = RunCursor::new(run, 0..1, OnDamage::Skip, false);
            let mut moved =
                if reverse { cursor.seek_before(Some(&key)) } else { cursor.seek(&key) };
            while moved.is_ok() && cursor.position().is_some() {
                _ = cursor.record();
                moved = cursor.step(reverse);
            }
        }
        table.check().1.is_empty()
    });
}
