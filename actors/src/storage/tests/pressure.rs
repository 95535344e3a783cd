//! A full disk, failing background work, and the memory budget.

use super::*;

/// Writes until a write fails. Returns how many succeeded, and the error.
async fn write_until_refused(rig: &Rig, patience: Duration) -> (usize, Error) {
    for n in 0..10_000 {
        let (writes, deadline) = (vec![put(key(n), noise(n, 100))], Instant::now() + patience);
        if let Err(error) =
            rig.db.write(writes, Condition::Always, Durability::Synced, deadline).await
        {
            return (n, error);
        }
    }
    panic!("no write was refused");
}

fn assert_holds(rig: &Rig, count: usize) {
    assert!((0..count).all(|n| rig.value(key(n)).is_some_and(|value| value == noise(n, 100))));
}

#[tokio::test]
async fn a_full_disk_gives_clear_errors_keeps_reads_going_and_needs_no_restart_once_freed() {
    for (capacity, restart) in [(3_000, false), (9_000, true), (14_000, false), (30_000, true)] {
        let disk = SimulatedDisk::new(capacity);
        let mut rig = Rig::open(tiny(&disk)).await;
        disk.set_capacity(Some(capacity));
        let (written, error) = write_until_refused(&rig, Duration::from_secs(60)).await;
        assert_names(&error, ErrorKind::Io, "the disk is full");
        disk.set_capacity(Some(0));
        if restart {
            rig = rig.reopen().await;
        }
        let error = rig.try_write([put("refused", noise(0, 5_000))]).await.unwrap_err();
        assert_names(&error, ErrorKind::Io, "the disk is full");
        assert!(!rig.db.status().failures.is_empty());
        assert_holds(&rig, written);

        disk.set_capacity(None);
        until("the status is clear", || rig.db.status().failures.is_empty()).await;
        rig.write((written..written + 50).map(|n| put(key(n), noise(n, 100)))).await;
        assert!(rig.tree.status().iter().all(|actor| actor.restarts == 0));
        assert_holds(&rig.reopen_on(&disk.power_cut()).await.unwrap(), written + 50);
    }
}

#[tokio::test]
async fn a_failing_flush_shows_in_the_status_and_reaches_writers() {
    use SyncPoint::*;
    for sync in [Table, TableName, Manifest, ManifestName] {
        let disk = SimulatedDisk::new(1);
        let rig = Rig::open(tiny(&disk)).await;
        disk.fail(Some(sync));
        let (written, error) = write_until_refused(&rig, Duration::from_secs(60)).await;
        assert_names(&error, ErrorKind::Io, "flushing is failing");
        assert_names(
            &rig.db.flush(deadline()).await.unwrap_err(),
            ErrorKind::Io,
            "simulated sync failure",
        );
        assert!(rig.db.status().failures[0].contains(DIR));
        let in_trouble = rig.tree.status().into_iter().filter(|actor| actor.trouble.is_some());
        assert!(in_trouble.map(|actor| actor.path).eq(["storage/flush-worker"]));
        assert!(files(&disk, ".sst").len() <= 2, "failed attempts leave their tables behind");

        disk.fail(None);
        rig.compact().await;
        assert_eq!(rig.db.status().failures, [""; 0]);
        assert_holds(&rig.reopen().await, written);
    }
}

#[tokio::test]
async fn a_failing_compaction_shows_in_the_status_and_reaches_writers() {
    let disk = SimulatedDisk::new(1);
    let rig = Rig::open(Config { table_bytes: 1 << 20, ..tiny(&disk) }).await;
    // A flush's table fits, and no compaction's does.
    disk.limit_file_size(Some(3_000));
    let (written, error) = write_until_refused(&rig, Duration::from_secs(60)).await;
    assert_names(&error, ErrorKind::Io, "compaction is failing");
    let status = rig.db.status();
    assert!(status.failures[0].contains(".sst") && status.backpressure == 1.0, "{status:?}");

    disk.limit_file_size(None);
    until("compaction has caught up", || rig.db.status().backpressure == 0.0).await;
    rig.write([put("resumed", "")]).await;
    assert_holds(&rig, written);
}

#[tokio::test]
async fn stalled_flushing_and_large_scans_stay_within_the_memory_budget() {
    const BUDGET: u64 = 256 << 10;
    let disk = SimulatedDisk::new(1);
    let rig = Rig::open(Config { memory_bytes: BUDGET as usize, ..large(&disk) }).await;
    disk.stall(Some(SyncPoint::Table));
    let mut pressures = Vec::new();
    while pressures.last() != Some(&1.0) {
        rig.write([put(key(pressures.len()), [0; 1_000])]).await;
        pressures.push(rig.db.status().backpressure);
    }
    assert!(
        pressures.windows(2).all(|two| (0.0..0.1).contains(&(two[1] - two[0]))),
        "{pressures:?}"
    );
    // On a loaded machine the refusal can miss so near a deadline.
    let (written, error) = write_until_refused(&rig, Duration::from_millis(300)).await;
    assert!(
        written == 0 && matches!(error.kind(), ErrorKind::Overloaded | ErrorKind::OutcomeUnknown)
    );
    assert!(rig.db.status().memtable_bytes < BUDGET * 4 / 5);

    disk.stall(None);
    for hundred in 0..10 {
        rig.write((100 * hundred..100 * (hundred + 1)).map(|n| put(key(n), [0; 1_000]))).await;
    }
    rig.compact().await;
    assert_eq!(rig.scan().unwrap().len(), 1_000);
    let cached = rig.db.status().cache_bytes;
    assert!(cached > 0 && cached <= BUDGET / 4, "{cached}");
}

#[tokio::test]
async fn the_manifest_and_the_directory_do_not_grow_with_history() {
    let disk = SimulatedDisk::new(1);
    let rig = Rig::open(Config { table_bytes: 1 << 20, ..tiny(&disk) }).await;
    for n in 0..200 {
        rig.write([put(key(n), "")]).await;
        rig.flush().await;
    }
    // The manifest, the control file, the log, and at most one table in each of two levels.
    until("level 0 is compacted", || files(&disk, "").len() <= 5).await;
    assert!(disk.map(&files(&disk, "MANIFEST")[0]).unwrap().len() < 200);
}
