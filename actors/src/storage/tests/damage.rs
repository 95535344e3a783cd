//! Flipped bytes and missing files: reported by name, never hidden, and mendable.

use super::*;
use crate::storage::offline::{Verification, salvage_in};

const KEYS: usize = 12;

/// No flush or compaction happens unasked, and a block holds two records.
fn still(disk: &SimulatedDisk) -> Config {
    Config { memory_bytes: 64 << 10, level0_tables: 8, ..tiny(disk) }
}

/// Half of these compress.
fn value(n: usize) -> Vec<u8> {
    if n < KEYS / 2 { noise(n, 40) } else { vec![n as u8; 40] }
}

fn newer(n: usize) -> Write {
    Write { keyspace: Keys, key: key(n).into(), record: Record::new(version(2), value(n)) }
}

/// A stopped store with old values in one table, new ones in another, and three writes in its log.
async fn stopped_store() -> (SimulatedDisk, Config) {
    let disk = SimulatedDisk::new(1);
    // Small enough that the log is short, since some tests try each of its bytes.
    let rig = Rig::open(Config { memory_bytes: 4 << 10, ..still(&disk) }).await;
    rig.write((0..KEYS).map(|n| put(key(n), "old"))).await;
    rig.flush().await;
    rig.write((0..KEYS).map(newer)).await;
    rig.flush().await;
    for name in ["first", "middle", "last"] {
        rig.write([put(name, format!("the {name} write"))]).await;
    }
    (disk, rig.close().await)
}

fn offset_of(disk: &SimulatedDisk, file: &Path, bytes: impl AsRef<[u8]>) -> usize {
    let (file, bytes) = (disk.map(file).unwrap(), bytes.as_ref());
    file.windows(bytes.len()).position(|window| window == bytes).unwrap()
}

fn flip(disk: &SimulatedDisk, file: &Path, bytes: impl AsRef<[u8]>) {
    disk.flip_byte(file, offset_of(disk, file, bytes)).unwrap();
}

fn damaged_files(disk: &SimulatedDisk) -> Vec<PathBuf> {
    let damage = Verification::take(&directory(disk, DIR)).unwrap().report.damage;
    damage.into_iter().map(|damage| damage.file.into()).collect()
}

/// Opens a copy of the disk's present state, which the open would change.
async fn open_copy(disk: &SimulatedDisk) -> Result<Rig> {
    Rig::try_open(DIR.as_ref(), still(&disk.copy())).await
}

#[tokio::test]
async fn a_garbled_last_record_ends_the_log_and_leaves_the_earlier_writes() {
    let disk = SimulatedDisk::new(1);
    let rig = Rig::open(large(&disk)).await;
    for name in ["first", "last"] {
        rig.write([put(name, format!("the {name} write"))]).await;
    }
    let disk = disk.power_cut();
    flip(&disk, &files(&disk, ".log")[0], "the last write");
    assert_eq!(damaged_files(&disk).len(), 0);
    let rig = rig.reopen_on(&disk).await.unwrap();
    assert_eq!((rig.value("first").unwrap(), rig.value("last")), ("the first write".into(), None));
    rig.write([put("next", "")]).await;
    assert_eq!(rig.reopen().await.scan().unwrap().len(), 2);
}

#[tokio::test]
async fn any_flipped_byte_in_the_manifest_or_the_synced_log_is_corruption_that_names_the_file() {
    let (disk, _) = stopped_store().await;
    let (manifest, log) = (&files(&disk, "MANIFEST")[0], &files(&disk, ".log").pop().unwrap());
    let log_end = offset_of(&disk, log, "the last write") + "the last write".len() + 4;
    for (file, end) in [(manifest, disk.map(manifest).unwrap().len()), (log, log_end)] {
        for offset in 0..end {
            disk.flip_byte(file, offset).unwrap();
            assert_names(&open_copy(&disk).await.err().unwrap(), ErrorKind::Corruption, file);
            disk.flip_byte(file, offset).unwrap();
        }
    }
}

#[tokio::test]
async fn damage_to_buffered_writes_that_the_last_sync_covered_is_corruption() {
    let disk = SimulatedDisk::new(1);
    let rig = Rig::open(large(&disk)).await;
    for name in ["first", "middle"] {
        let writes = vec![put(name, format!("the {name} write"))];
        rig.write_if(writes, Condition::Always).await.unwrap();
    }
    rig.write([put("last", "the last write")]).await;
    let disk = disk.process_killed();
    let log = files(&disk, ".log").pop().unwrap();
    for (write, reported) in [("the first", true), ("the middle", true), ("the last", false)] {
        let disk = disk.copy();
        flip(&disk, &log, write);
        assert_eq!(damaged_files(&disk).contains(&log), reported, "{write}");
    }
}

#[tokio::test]
async fn damage_to_a_synced_write_that_only_buffered_ones_follow_is_corruption() {
    let disk = SimulatedDisk::new(1);
    let rig = Rig::open(large(&disk)).await;
    rig.write([put("first", "the synced write")]).await;
    rig.write_if(vec![put("last", "")], Condition::Always).await.unwrap();
    let disk = disk.process_killed();
    let log = files(&disk, ".log").pop().unwrap();
    flip(&disk, &log, "the synced write");
    assert_eq!(damaged_files(&disk), [log]);
}

#[tokio::test]
async fn damage_to_the_last_write_is_corruption_after_a_shutdown_and_then_a_power_cut() {
    let (disk, _) = stopped_store().await;
    let log = files(&disk, ".log").pop().unwrap();
    for _ in 0..16 {
        let disk = disk.copy().power_cut();
        flip(&disk, &log, "the last write");
        assert_eq!(damaged_files(&disk), [log.as_path()]);
    }
}

#[tokio::test]
async fn damage_at_the_end_of_a_log_that_another_follows_is_corruption() {
    let disk = SimulatedDisk::new(1);
    let rig = Rig::open(large(&disk)).await;
    rig.write([put("key", "the only write")]).await;
    disk.fail(Some(SyncPoint::Table));
    rig.db.flush(deadline()).await.unwrap_err();
    let disk = disk.power_cut();
    let log = &files(&disk, ".log")[0];
    flip(&disk, log, "the only write");
    assert_names(&rig.reopen_on(&disk).await.err().unwrap(), ErrorKind::Corruption, log);
}

#[tokio::test]
async fn any_flipped_byte_in_a_table_is_corruption_and_never_an_older_value() {
    let (disk, _) = stopped_store().await;
    let table = &files(&disk, ".sst")[1];
    for offset in 0..disk.map(table).unwrap().len() {
        disk.flip_byte(table, offset).unwrap();
        let rig = open_copy(&disk).await.unwrap();
        let mut failed = 0;
        for n in 0..KEYS {
            match rig.db.get(Keys, key(n).as_bytes()) {
                Ok(record) => assert_eq!(record, Some(newer(n).record)),
                Err(error) => {
                    assert_names(&error, ErrorKind::Corruption, table);
                    failed += 1;
                }
            }
        }
        assert!(failed > 0, "byte {offset} is under no checksum");
        let scan = drain(rig.db.snapshot().cursor(Keys, &Range::all(), offset % 2 == 0));
        assert_names(&scan.unwrap_err(), ErrorKind::Corruption, table);
        assert_eq!(rig.value("middle").unwrap(), "the middle write");
        disk.flip_byte(table, offset).unwrap();
    }
}

#[tokio::test]
async fn a_missing_file_is_corruption_and_salvage_makes_the_store_sound() {
    for suffix in ["MANIFEST", ".log", ".sst"] {
        let (disk, config) = stopped_store().await;
        let file = files(&disk, suffix).pop().unwrap();
        disk.remove(&file).unwrap();
        let error = open_copy(&disk).await.and_then(|rig| rig.scan()).unwrap_err();
        assert_names(&error, ErrorKind::Corruption, &file);
        assert_eq!(damaged_files(&disk), [file]);
        salvage_in(&directory(&disk, DIR)).unwrap();
        let left = Rig::open(config).await.scan().unwrap().len();
        assert_eq!(left, if suffix == ".log" { KEYS } else { KEYS + 3 });
    }
}

#[tokio::test]
async fn a_newer_format_is_refused_by_name_and_never_salvaged() {
    for (suffix, magic) in [
        ("MANIFEST", b"ClewDB/M"),
        ("CONTROL", b"ClewDB/C"),
        (".log", b"ClewDB/L"),
        (".sst", b"ClewDB/T"),
    ] {
        let (disk, _) = stopped_store().await;
        let file = &files(&disk, suffix).pop().unwrap();
        let at = offset_of(&disk, file, magic) as u64;
        disk.reuse(file).unwrap().0.write_at(at, &encoding::signature(magic, 3)).unwrap();
        for error in [open_copy(&disk).await.err(), salvage_in(&directory(&disk, DIR)).err()] {
            let expected = format!("{} has format version 3", file.display());
            assert_names(&error.unwrap(), ErrorKind::Unsupported, expected);
        }
    }
}

#[tokio::test]
async fn salvage_keeps_what_is_readable_and_reports_the_rest() {
    // The file, what to damage in it, and the keys that lose their latest write.
    let cases = [
        ("MANIFEST", b"key:".to_vec(), vec![]),
        (".log", b"ClewDB/L".to_vec(), vec![]),
        (".log", b"the middle write".to_vec(), vec!["middle".into()]),
        (".sst", b"ClewDB/T".to_vec(), vec![]),
        (".sst", value(2), vec![key(2), key(3)]),
    ];
    for (suffix, target, expected) in cases {
        let (disk, config) = stopped_store().await;
        let (dir, sound) = (directory(&disk, DIR), open_copy(&disk).await.unwrap());
        assert_eq!(salvage_in(&dir).unwrap().originals, None);
        let file = files(&disk, suffix).pop().unwrap();
        flip(&disk, &file, target);
        let original = disk.map(&file).unwrap();

        let report = salvage_in(&dir).unwrap();
        assert!(report.lost.iter().map(|lost| Path::new(&lost.file)).eq([&file]), "{report:?}");
        if expected.len() == 2 {
            let lost = report.lost[0].clone();
            assert_eq!((lost.first_key, lost.last_key), (Some(key(1)), Some(key(3))));
        }
        let kept = Path::new(&report.originals.unwrap()).join(file.file_name().unwrap());
        assert_eq!((disk.map(&kept).unwrap(), damaged_files(&disk)), (original, vec![]));

        let rig = Rig::open(config).await;
        assert_ne!(rig.db.store_id(), sound.db.store_id());
        assert_eq!(rig.db.latest_time(), sound.db.latest_time());
        let (before, after) = (sound.scan().unwrap(), rig.scan().unwrap());
        assert!(
            before
                .iter()
                .filter(|record| !after.contains(record))
                .map(|(key, _)| key)
                .eq(&expected)
        );
        rig.write([put(key(0), "newest")]).await;
        rig.compact().await;
        assert_eq!(rig.value(key(0)).unwrap(), "newest");
    }
}

#[tokio::test]
async fn a_damaged_table_is_announced_takes_its_replacement_and_can_be_dropped() {
    let (disk, config) = stopped_store().await;
    flip(&disk, &files(&disk, ".sst")[1], value(2));
    let rig = Rig::open(Config { level0_tables: 2, ..config }).await;
    let mut watch = rig.db.watch_damage();
    if rig.db.damage().is_empty() {
        tokio::time::timeout_at(deadline(), watch.changed()).await.unwrap().unwrap();
    }
    let [damage] = &rig.db.damage()[..] else { panic!("compaction meets the one damaged table") };
    let block = Range::all().starting_at(key(1)).through(key(3));
    assert_eq!((damage.keyspace, &damage.ranges[..]), (Keys, &[block][..]));
    assert_eq!(rig.db.status().damage.len(), 1);
    let refused = rig.db.backup("/backup".as_ref(), deadline()).await.unwrap_err();
    assert_eq!(refused.kind(), ErrorKind::Corruption);

    // Far more flushes than level 0 may hold, none of which can be compacted past the damage.
    for n in 100..400 {
        rig.write([put(key(n), noise(n, 100))]).await;
    }
    let replacement = || (0..KEYS).map(newer).collect();
    let refused = rig.write_if(replacement(), Condition::IfNewer).await.unwrap_err();
    assert_eq!(refused.kind(), ErrorKind::Corruption);
    let readable = drain(rig.db.snapshot().readable_cursor(Keys, &Range::prefix("key:"))).unwrap();
    assert_eq!(readable[2].1.value.as_ref().unwrap(), "old");
    assert_eq!(rig.write_if(replacement(), Condition::IfNewerThanReadable).await.unwrap().count, 2);

    rig.db.drop_damaged(damage, deadline()).await.unwrap();
    rig.compact().await;
    assert_eq!((rig.db.damage(), rig.scan().unwrap().len()), (vec![], KEYS + 303));
    assert!((0..KEYS).all(|n| rig.value(key(n)).unwrap() == value(n)));
}
