//! Backup, restore and verify.

use std::fs;

use super::*;
use crate::storage::offline::{restore_between, salvage_in};

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_backup_of_a_busy_store_is_consistent_and_restores_under_a_new_id() {
    let root = tempfile::tempdir().unwrap();
    let [live, backup, restored] =
        ["live", "backups/monday", "restored"].map(|d| root.path().join(d));
    let rig = Rig::try_open(&live, Config { memory_bytes: 256 << 10, ..Config::default() })
        .await
        .unwrap();
    let db = rig.db.clone();
    let writer = tokio::spawn(async move {
        for n in 0..1_000_000 {
            let count = Write::local(Keyspace::Meta, "count", (n + 1).to_string());
            let writes = vec![put(key(n), noise(n, 200)), count];
            db.write(writes, Condition::Always, Durability::Buffered, deadline()).await.unwrap();
        }
    });
    until("there are several tables", || rig.db.status().flushes > 2).await;
    let acknowledged = rig.db.seq().0 / 2;
    let report = rig.db.backup(&backup, deadline()).await.unwrap();
    writer.abort();
    assert!(writer.await.unwrap_err().is_cancelled());
    rig.compact().await;
    let again = rig.db.backup(&root.path().join("quiet"), deadline()).await.unwrap();
    assert_eq!(again.linked, again.files - 1);
    assert_names(
        &rig.db.backup(&backup, deadline()).await.unwrap_err(),
        ErrorKind::Invalid,
        "not empty",
    );

    let verified = verify(&backup).unwrap();
    assert_eq!(
        (verified.files, verified.bytes, verified.damage),
        (report.files, report.bytes, vec![])
    );
    let opened = Rig::try_open(&backup, Config::default()).await.err().unwrap();
    assert_names(&opened, ErrorKind::Invalid, "is a backup");
    assert_names(&restore(&backup, &live).unwrap_err(), ErrorKind::Invalid, "not empty");
    assert_names(&verify(&restored).unwrap_err(), ErrorKind::NotFound, &restored);
    assert_eq!(restore(&backup, &restored).unwrap().linked, 0);

    let copy = Rig::try_open(&restored, Config::default()).await.unwrap();
    let (records, count) = (copy.scan().unwrap(), copy.db.get(Keyspace::Meta, b"count").unwrap());
    assert_eq!(count.unwrap().value.unwrap(), records.len().to_string());
    assert!(records.len() as u64 >= acknowledged);
    assert_eq!(records, rig.scan().unwrap()[..records.len()]);
    assert_ne!(copy.db.store_id(), rig.db.store_id());
    let id = rig.db.store_id();
    let rig = rig.reopen().await;
    assert_eq!(rig.db.store_id(), id);
    rig.close().await;
    let refused = restore(&live, &root.path().join("other")).unwrap_err();
    assert_names(&refused, ErrorKind::Invalid, "no backup");
}

#[tokio::test]
async fn a_damaged_backup_is_named_by_verify_and_refused_by_restore_until_it_is_salvaged() {
    let root = tempfile::tempdir().unwrap();
    let [live, backup, restored] = ["live", "backup", "restored"].map(|dir| root.path().join(dir));
    let rig = Rig::try_open(&live, Config::default()).await.unwrap();
    rig.write((0..200).map(|n| put(key(n), noise(n, 100)))).await;
    rig.db.backup(&backup, deadline()).await.unwrap();
    rig.close().await;
    let table = backup.join("00000001.sst");
    let mut bytes = fs::read(&table).unwrap();
    bytes[100] ^= 1;
    fs::write(&table, bytes).unwrap();

    let report = verify(&backup).unwrap();
    assert!(report.damage.iter().map(|damage| Path::new(&damage.file)).eq([&table]));
    assert_names(&restore(&backup, &restored).unwrap_err(), ErrorKind::Corruption, &table);
    assert!(!restored.exists());
    assert_eq!(salvage(&backup).unwrap().records, report.records);
    restore(&backup, &restored).unwrap();
    let left = Rig::try_open(&restored, Config::default()).await.unwrap().scan().unwrap().len();
    assert!(left as u64 == report.records && (150..200).contains(&left), "{left}");
}

#[tokio::test]
async fn a_backup_whose_manifest_is_damaged_restores_once_it_is_salvaged() {
    let disk = SimulatedDisk::new(1);
    let rig = Rig::open(large(&disk)).await;
    rig.write([put("key", "value")]).await;
    rig.db.backup("/backup".as_ref(), deadline()).await.unwrap();
    disk.flip_byte("/backup/MANIFEST".as_ref(), 20).unwrap();
    let (backup, restored) = (directory(&disk, "/backup"), directory(&disk, "/restored"));
    assert_names(
        &restore_between(&backup, &restored).unwrap_err(),
        ErrorKind::Corruption,
        "salvage",
    );
    salvage_in(&backup).unwrap();
    restore_between(&backup, &restored).unwrap();
    let copy = Rig::try_open(restored.path(), large(&disk)).await.unwrap();
    assert_eq!(copy.value("key").unwrap(), "value");
}

/// Cuts the power at each call of a backup and its restore. Returns the first call at which one
/// that was reported done is not whole, or one that was not is taken for a store with less in it.
async fn first_unsafe_call(ignored: Option<SyncPoint>) -> Option<u64> {
    let disk = SimulatedDisk::new(1);
    let rig = Rig::open(tiny(&disk)).await;
    rig.write((0..30).map(|n| put(key(n), noise(n, 50)))).await;
    rig.compact().await;
    rig.close().await;
    for call in 0.. {
        let disk = disk.copy();
        let rig = Rig::open(tiny(&disk)).await;
        disk.ignore(ignored);
        disk.die_at_call(disk.calls() + call / 4);
        let restore =
            |disk, to| restore_between(&directory(disk, "/a/backup"), &directory(disk, to));
        let backed_up = rig.db.backup("/a/backup".as_ref(), deadline()).await.is_ok();
        let restored = backed_up && restore(&disk, "/b/restored").is_ok();

        let after = disk.power_cut();
        let restored_again = restore(&after, "/again").is_ok();
        for (dir, promised) in [("/again", backed_up || restored_again), ("/b/restored", restored)]
        {
            let opened = Rig::try_open(dir.as_ref(), tiny(&after)).await;
            match opened.map(|rig| rig.scan().map(|records| records.len())) {
                Ok(Ok(30)) => {}
                Ok(Ok(0)) | Err(_) if !promised => {}
                _ => return Some(call / 4),
            }
        }
        if restored && call % 4 == 3 {
            break;
        }
    }
    None
}

#[tokio::test]
async fn a_backup_or_restore_that_a_power_cut_ends_is_whole_or_refused() {
    assert_eq!(first_unsafe_call(None).await, None);
    assert!(first_unsafe_call(Some(SyncPoint::Copy)).await.is_some());
}
