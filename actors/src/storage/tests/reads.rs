//! Order, sizes, snapshots and open scans.

use super::*;

#[tokio::test]
async fn keys_that_are_prefixes_of_one_another_all_hit_and_scan_in_byte_order() {
    let keys: [&[u8]; 7] = [b"", b"a", b"a\0", b"ab", b"a\xff", b"user:1", b"user:10"];
    let rig = Rig::open(tiny(&SimulatedDisk::new(1))).await;
    let check = |round: &str| {
        for key in keys {
            assert_eq!(rig.value(key).unwrap(), [key, round.as_bytes()].concat());
        }
        let ranges = [
            (Range::all(), &keys[..]),
            (Range::prefix("a"), &keys[1..5]),
            (Range::all().after("a").before(b"a\xff"), &keys[2..4]),
            (Range::all().starting_at("ab").through("user:1"), &keys[3..6]),
        ];
        for (range, expected) in ranges {
            let scan = |reverse| drain(rig.db.snapshot().cursor(Keys, &range, reverse)).unwrap();
            assert!(scan(false).iter().map(|(key, _)| key).eq(expected));
            assert!(scan(true).iter().map(|(key, _)| key).eq(expected.iter().rev()));
        }
    };
    for round in ["first", "second"] {
        rig.write(keys.map(|key| put(key, [key, round.as_bytes()].concat()))).await;
        check(round);
        rig.flush().await;
        check(round);
    }
    rig.compact().await;
    check("second");
}

#[tokio::test]
async fn an_empty_value_and_one_of_16_mib_read_back_from_the_log_and_from_tables() {
    let (dir, huge) = (tempfile::tempdir().unwrap(), noise(1, 16 << 20));
    let mut rig = Rig::try_open(dir.path(), Config::default()).await.unwrap();
    rig.write([put("empty", ""), put("huge", &huge), put([b'k'; 16 << 10], "long key")]).await;
    for _ in 0..2 {
        rig = rig.reopen().await;
        assert_eq!(rig.value("empty"), Some(Bytes::new()));
        assert!(rig.value("huge").unwrap() == huge);
        assert_eq!(rig.value([b'k'; 16 << 10]).unwrap(), "long key");
        rig.flush().await;
    }
}

#[tokio::test]
async fn each_snapshot_sees_its_own_version_of_a_key_that_spans_blocks_and_tables() {
    let rig = Rig::open(tiny(&SimulatedDisk::new(1))).await;
    let mut snapshots = Vec::new();
    for round in 0..80 {
        rig.write([put("a", "before"), put("hot", noise(round, 50)), put("z", "after")]).await;
        snapshots.push(rig.db.snapshot());
    }
    for _ in 0..2 {
        for (round, snapshot) in snapshots.iter().enumerate() {
            let expected = put("hot", noise(round, 50)).record;
            assert_eq!(snapshot.get(Keys, b"hot").unwrap().unwrap(), expected);
            for reverse in [false, true] {
                let scanned = drain(snapshot.cursor(Keys, &Range::all(), reverse)).unwrap();
                assert_eq!((scanned.len(), &scanned[1].1), (3, &expected));
            }
        }
        rig.compact().await;
    }
    assert_eq!((rig.stored_records(), rig.db.status().snapshots), (240, 80));
    drop(snapshots);
    until("the old versions are gone, unasked", || rig.stored_records() == 3).await;
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn an_open_scan_blocks_no_write_and_lets_obsolete_files_go_when_it_is_dropped() {
    let dir = tempfile::tempdir().unwrap();
    let rig = Rig::try_open(dir.path(), Config::default()).await.unwrap();
    let holds_obsolete_files = || {
        let (maps, dir) =
            (std::fs::read_to_string("/proc/self/maps").unwrap(), dir.path().to_str());
        maps.lines().any(|line| line.contains(dir.unwrap()) && line.ends_with("(deleted)"))
    };
    rig.write((0..500).map(|n| put(key(n), noise(n, 100)))).await;
    rig.flush().await;
    let mut cursor = rig.db.snapshot().cursor(Keys, &Range::all(), false);
    for n in 0..250 {
        assert_eq!(cursor.next().unwrap().unwrap().record.value.unwrap(), noise(n, 100));
        if n == 10 {
            rig.write((0..500).map(|n| if n % 2 == 0 { erase(key(n)) } else { put(key(n), "") }))
                .await;
            rig.compact().await;
        }
    }
    assert!(holds_obsolete_files());
    drop(cursor);
    until("the obsolete table's space is free", || !holds_obsolete_files()).await;
}

#[tokio::test]
async fn versions_and_offsets_cost_under_twenty_bytes_a_record() {
    let rig = Rig::open(Config { memory_bytes: 16 << 20, ..large(&SimulatedDisk::new(1)) }).await;
    // Random keys, written over ten seconds.
    let write = |n: usize| {
        let record =
            Record::new(version((1 << 56) + ((n as u64) << 16)), noise(n + 1_000_000, 100));
        Write { keyspace: Keys, key: noise(n, 16).into(), record }
    };
    rig.write((0..10_000).map(write)).await;
    rig.compact().await;
    let per_record = rig.db.status().table_bytes as f64 / 10_000.0;
    println!("{per_record} bytes for each 116 of key and value");
    assert!(per_record < 136.0, "{per_record}");
}

#[tokio::test]
async fn blocks_are_compressed_and_cached_only_where_that_pays() {
    for (compression, compressible) in [(true, true), (true, false), (false, true)] {
        let rig = Rig::open(Config { compression, ..large(&SimulatedDisk::new(1)) }).await;
        let value = |n| noise(if compressible { 0 } else { n }, 200);
        rig.write((0..500).map(|n| put(key(n), value(n)))).await;
        rig.flush().await;
        assert_eq!(rig.value(key(7)).unwrap(), value(7));
        let (status, pays) = (rig.db.status(), compression && compressible);
        assert_eq!((status.table_bytes < 50_000, status.cache_bytes > 0), (pays, pays));
    }
}

#[tokio::test]
async fn the_blocks_of_a_table_that_was_compacted_away_leave_the_cache() {
    let rig = Rig::open(large(&SimulatedDisk::new(1))).await;
    rig.write((0..500).map(|n| put(key(n), noise(0, 200)))).await;
    rig.flush().await;
    assert!((0..500).all(|n| rig.value(key(n)).is_some()));
    assert!(rig.db.status().cache_bytes >= 500 * 200);
    rig.compact().await;
    until("the cache is empty", || rig.db.status().cache_bytes == 0).await;
}

/// A table in which `value`, under the key `large`, lies between 5,000 small records on either side.
async fn store_with_a_large_value(disk: &SimulatedDisk, value: &[u8]) -> Rig {
    let rig = Rig::open(Config { memory_bytes: 256 << 20, ..large(disk) }).await;
    let small = (0..5_000).flat_map(|n| [put(key(n), ""), put(format!("z{n}"), "")]);
    rig.write(small.chain([put("large", value)])).await;
    rig.flush().await;
    rig
}

/// About a hundred of these pass the filter, and the index leads them to the block of `large`.
fn absent_keys() -> impl Iterator<Item = String> {
    (0..10_000).map(|n| format!("lack{n}"))
}

#[tokio::test]
async fn looking_up_absent_keys_inflates_no_large_value() {
    let rig = store_with_a_large_value(&SimulatedDisk::new(1), &[7; 200 << 10]).await;
    assert!(absent_keys().all(|key| rig.value(key).is_none()));
    assert_eq!(rig.db.status().cache_bytes, 0);
    assert_eq!(rig.value("large").unwrap().len(), 200 << 10);
    assert!(rig.db.status().cache_bytes >= 200 << 10);
}

#[tokio::test]
async fn looking_up_absent_keys_reads_no_large_value() {
    let (disk, value) = (SimulatedDisk::new(1), noise(1, 200 << 10));
    let config = store_with_a_large_value(&disk, &value).await.close().await;
    let table = &files(&disk, ".sst")[0];
    let at = disk.map(table).unwrap().windows(64).position(|bytes| bytes == &value[..64]);
    disk.flip_byte(table, at.unwrap()).unwrap();
    let rig = Rig::open(config).await;
    assert!(absent_keys().all(|key| rig.value(key).is_none()));
    assert_names(&rig.db.get(Keys, b"large").unwrap_err(), ErrorKind::Corruption, table);
}

#[tokio::test]
async fn no_key_is_missed_in_the_largest_block_that_entries_can_share() {
    for compression in [false, true] {
        let config = Config { block_bytes: 32 << 10, compression, ..large(&SimulatedDisk::new(1)) };
        let rig = Rig::open(config).await;
        let (first, last) = (vec![0; (32 << 10) - 64], vec![0; (32 << 10) - 1]);
        rig.write([put("a", &first), put([b'b'; 64 << 10], &last)]).await;
        rig.flush().await;
        assert_eq!(rig.value("a").unwrap(), first);
        assert_eq!(rig.value([b'b'; 64 << 10]).unwrap(), last);
    }
}
