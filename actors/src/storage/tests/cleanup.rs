//! Tombstones and expired records go while the store is idle, and only when they may.

use super::*;

fn record(n: usize, record: Record) -> Write {
    Write { keyspace: Keys, key: key(n).into(), record }
}

/// Lets many ticks pass, and checks that they find nothing to do. Time stands still while a job
/// runs, so by the end of the first sleep all that was due is done.
async fn assert_rests(rig: &Rig) {
    let work = async || {
        tokio::time::sleep(50 * rig.config.cleanup_interval).await;
        rig.db.status().compactions + rig.db.status().flushes
    };
    assert_eq!(work().await, work().await);
}

#[tokio::test]
async fn deleting_100_000_adjacent_keys_frees_their_space_and_their_scans_unaided() {
    let disk = SimulatedDisk::new(1);
    let rig =
        Rig::open(Config { memory_bytes: 16 << 20, table_bytes: 1 << 20, ..large(&disk) }).await;
    for thousand in 0..102 {
        rig.write((1_000 * thousand..1_000 * (thousand + 1)).map(|n| put(key(n), n.to_le_bytes())))
            .await;
    }
    rig.compact().await;
    let before = disk.used_bytes();
    for thousand in 1..101 {
        rig.write((1_000 * thousand..1_000 * (thousand + 1)).map(|n| erase(key(n)))).await;
    }
    until("a scan has nothing to step over", || {
        rig.stored_records() == 2_000 && rig.db.status().memtable_bytes < 64 << 10
    })
    .await;
    until("the disk has shrunk", || disk.used_bytes() < before / 10).await;
    assert_eq!(rig.scan().unwrap().len(), 2_000);
}

#[tokio::test(start_paused = true)]
async fn tombstones_that_must_stay_cause_no_work_and_go_once_they_may() {
    let rig = Rig::open(large(&SimulatedDisk::new(1))).await;
    rig.write((0..1_000).map(|n| record(n, Record::new(version(1), noise(n, 100))))).await;
    rig.compact().await;
    rig.write((0..1_000).map(|n| record(n, Record::tombstone(version(10 + n as u64))))).await;
    assert_rests(&rig).await;
    assert_eq!(rig.stored_records(), 1_000, "the values are gone, and the tombstones are not");

    let policy = Arc::new(Policy::default());
    rig.db.set_retention(policy.clone());
    for (floor, left) in [(0, 1_000), (410, 600), (2_000, 0)] {
        policy.floor.store(floor, SeqCst);
        assert_rests(&rig).await;
        assert_eq!((rig.stored_records(), rig.scan().unwrap().len() as u64), (left, left));
    }
}

#[tokio::test(start_paused = true)]
async fn an_expired_record_becomes_a_tombstone_that_keeps_its_version() {
    let rig = Rig::open(large(&SimulatedDisk::new(1))).await;
    let expiring = |n| Record {
        expires_at: Some(UnixMillis(500)),
        ..Record::new(version(9), noise(n, 1_000))
    };
    rig.write((0..100).map(|n| record(n, expiring(n)))).await;
    let policy = Arc::new(Policy::default());
    rig.db.set_retention(policy.clone());
    for (now, expected) in [(499, expiring(3)), (500, Record { value: None, ..expiring(3) })] {
        policy.now.store(now, SeqCst);
        assert_rests(&rig).await;
        assert_eq!(rig.db.get(Keys, key(3).as_bytes()).unwrap(), Some(expected));
    }
    assert!(rig.db.status().table_bytes < 5_000);
    policy.floor.store(10, SeqCst);
    assert_rests(&rig).await;
    assert_eq!(rig.stored_records(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_tombstone_stays_while_a_snapshot_or_an_older_record_needs_it() {
    let rig = Rig::open(tiny(&SimulatedDisk::new(1))).await;
    rig.db.set_retention(Arc::new(Policy { floor: u64::MAX.into(), ..Policy::default() }));
    // Enough for several levels, so that tombstones are compacted above the records they hide.
    rig.write((0..2_000).map(|n| record(n, Record::new(version(1), noise(n, 30))))).await;
    rig.compact().await;
    for n in (0..2_000).step_by(20) {
        rig.write([record(n, Record::tombstone(version(2))), put(key(n + 1), noise(n, 200))]).await;
    }
    let snapshot = rig.db.snapshot();
    rig.write((10..2_000).step_by(20).map(|n| record(n, Record::tombstone(version(2))))).await;
    assert_rests(&rig).await;
    let live = |snapshot: &Snapshot| {
        let records = drain(snapshot.cursor(Keys, &Range::all(), false)).unwrap();
        records.iter().filter(|(_, record)| record.value.is_some()).count()
    };
    assert!(rig.db.status().levels.iter().any(|level| level.level == 5));
    assert_eq!((live(&snapshot), live(&rig.db.snapshot())), (1_900, 1_800));
}

#[tokio::test(start_paused = true)]
async fn a_few_large_values_are_freed_among_many_small_ones() {
    let rig = Rig::open(Config { table_bytes: 64 << 10, ..large(&SimulatedDisk::new(1)) }).await;
    rig.write((0..2_000).map(|n| put(key(n), "small"))).await;
    rig.write((0..8).map(|n| put(format!("large:{n}"), noise(n, 100_000)))).await;
    rig.compact().await;
    rig.write((0..8).map(|n| erase(format!("large:{n}")))).await;
    assert_rests(&rig).await;
    assert_eq!(rig.stored_records(), 2_000);

    // One small delete is not worth rewriting its table.
    let before = rig.db.status().compactions;
    rig.write([erase(key(7))]).await;
    assert_rests(&rig).await;
    assert_eq!(rig.db.status().compactions, before);
}
