//! Reading tables back while the store runs, and what the engine mends by itself.

use super::*;

/// Scrubs everything in small steps, and returns how many bytes that read.
async fn scrub(rig: &Rig) -> u64 {
    let (mut at, mut bytes) = (rig.db.scrub_start(), 0);
    while let Some(step) = rig.db.scrub(at, 200).await.unwrap() {
        (at, bytes) = (step.next, bytes + step.bytes);
    }
    bytes
}

/// A store whose one table holds several blocks of `keyspace`, some of them compressed.
async fn with_a_table(disk: &SimulatedDisk, keyspace: Keyspace) -> (Rig, PathBuf) {
    let rig = Rig::open(Config { block_bytes: 96, ..large(disk) }).await;
    let value = |n: usize| if n < 6 { noise(n, 40) } else { vec![n as u8; 40] };
    rig.write((0..12).map(|n| Write::local(keyspace, key(n), value(n)))).await;
    rig.flush().await;
    (rig, files(disk, ".sst").remove(0))
}

#[tokio::test]
async fn a_scrub_finds_any_flipped_byte_of_an_open_table_whatever_is_cached() {
    let disk = SimulatedDisk::new(1);
    let (rig, table) = with_a_table(&disk, Keys).await;
    let length = disk.map(&table).unwrap().len();
    assert_eq!((scrub(&rig).await, rig.db.damage()), (length as u64, vec![]));
    let config = rig.close().await;
    for offset in 0..length {
        let rig = Rig::open(config.clone()).await;
        rig.scan().unwrap();
        disk.flip_byte(&table, offset).unwrap();
        scrub(&rig).await;
        assert_eq!(rig.db.damage().len(), 1, "byte {offset}");
        assert_names(&rig.scan().unwrap_err(), ErrorKind::Corruption, &table);
        disk.flip_byte(&table, offset).unwrap();
        rig.close().await;
    }
}

#[tokio::test]
async fn a_scrub_finds_a_table_that_is_cut_longer_or_gone() {
    for change in [Some(-1), Some(1), None] {
        let disk = SimulatedDisk::new(1);
        let (rig, table) = with_a_table(&disk, Keys).await;
        let mut bytes = disk.map(&table).unwrap().to_vec();
        bytes.resize(bytes.len().saturating_add_signed(change.unwrap_or(0)), 0);
        change
            .map_or_else(|| disk.remove(&table), |_| disk.replace_contents(&table, &bytes))
            .unwrap();
        scrub(&rig).await;
        let whole = Range::all().starting_at(key(0)).through(key(11));
        assert_eq!(rig.db.damage()[0].ranges, [whole]);
    }
}

#[tokio::test]
async fn a_table_is_not_dropped_while_it_has_more_damage_than_was_replaced() {
    let disk = SimulatedDisk::new(1);
    let (rig, table) = with_a_table(&disk, Keys).await;
    [10, 300].into_iter().for_each(|offset| disk.flip_byte(&table, offset).unwrap());
    let rig = rig.reopen().await;
    rig.db.get(Keys, key(0).as_bytes()).unwrap_err();
    let refusal = rig.db.drop_damaged(&rig.db.damage()[0], deadline()).await.unwrap_err();
    assert_eq!((refusal.kind(), rig.db.damage()[0].blocks), (ErrorKind::Unavailable, 2));
    rig.db.drop_damaged(&rig.db.damage()[0], deadline()).await.unwrap();
    assert_eq!(rig.scan().unwrap().len(), 8);
}

#[tokio::test]
async fn damage_that_no_other_replica_can_mend_is_dropped_or_rebuilt_unasked() {
    for (keyspace, left) in [(Keyspace::Hints, 10), (Keyspace::Postings, 10), (Keyspace::Meta, 12)]
    {
        let disk = SimulatedDisk::new(1);
        let (rig, table) = with_a_table(&disk, keyspace).await;
        disk.flip_byte(&table, 10).unwrap();
        let refusal = rig.db.backup("/backup".as_ref(), deadline()).await.unwrap_err();
        assert_names(&refusal, ErrorKind::Corruption, &table);
        assert_eq!(disk.list("/backup".as_ref()).unwrap(), [""; 0]);

        until("the damage was gone", || rig.db.damage().is_empty()).await;
        assert_eq!(rig.db.status().damaged_files_found, 1);
        rig.db.backup("/backup".as_ref(), deadline()).await.unwrap();
        let rig = rig.reopen().await;
        let records = drain(rig.db.snapshot().cursor(keyspace, &Range::all(), false));
        assert_eq!(records.unwrap().len(), left);
    }
}

#[tokio::test]
async fn a_copy_that_is_damaged_in_its_target_is_no_backup() {
    let disk = SimulatedDisk::new(1);
    let (rig, table) = with_a_table(&disk, Keys).await;
    rig.db.backup("/backup".as_ref(), deadline()).await.unwrap();
    disk.stall(Some(SyncPoint::Copy));
    let (from, to) = (directory(&disk, "/backup"), directory(&disk, "/copy"));
    let copying = tokio::task::spawn_blocking(move || offline::restore_between(&from, &to));
    let draft = Path::new("/copy").join(table.file_name().unwrap()).with_added_extension("tmp");
    until("the copy was written", || disk.map(&draft).is_ok_and(|it| !it.is_empty())).await;
    disk.flip_byte(&draft, 10).unwrap();
    disk.stall(None);
    assert_names(&copying.await.unwrap().unwrap_err(), ErrorKind::Corruption, "/copy");
    assert_eq!(disk.list("/copy".as_ref()).unwrap(), [""; 0]);
}
