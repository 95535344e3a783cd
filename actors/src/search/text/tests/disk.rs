use rand::RngExt;

use super::harness::{Rig, deadline, plain, until};
use crate::search::text::layout::Page;
use crate::storage::{Config, FileSystem, Keyspace, Write};
use crate::testing::SimulatedDisk;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn after_a_power_cut_the_index_agrees_with_the_documents_that_survive() {
    let mut disk = SimulatedDisk::new(1);
    let mut rig = Rig::over(Config::simulated(&disk), 1, plain("body")).await;
    for round in 0..16 {
        for _ in 0..rig.random.random_range(1..4) {
            rig.absorbed().await;
            rig.churn(120, 800).await;
        }
        let synced = rig.random.random_bool(0.5).then(|| rig.model.clone());
        if synced.is_some() {
            rig.storage.sync(deadline()).await.unwrap();
        }
        if round % 2 == 0 {
            rig.absorbed().await;
        }
        disk = disk.power_cut();
        rig.reboot(Config::simulated(&disk)).await;
        assert!(synced.is_none_or(|model| model == rig.model));
        rig.check(4);
    }
    rig.tidy().await;
    rig.check(5);
    rig.finish().await;
}

#[tokio::test]
async fn indexing_reports_a_failing_disk_and_resumes_unaided() {
    let disk = SimulatedDisk::new(2);
    let mut rig = Rig::over(Config::simulated(&disk), 2, plain("body")).await;
    rig.stop().await;
    rig.churn(1500, 1500).await;
    disk.set_capacity(Some(0));
    // Uses up any log space that was set aside.
    let filler = || vec![Write::local(Keyspace::Meta, "filler", vec![0; 512])];
    for attempt in 0.. {
        assert!(attempt < 100_000, "the disk never filled");
        if rig.try_write(filler()).await.is_err() {
            break;
        }
    }
    rig.reload().await;
    until("the fault shows", || rig.trouble().is_some()).await;
    rig.check(3);

    disk.set_capacity(None);
    rig.tidy().await;
    until("the fault clears", || rig.trouble().is_none()).await;
    rig.check(3);
    rig.finish().await;
}

#[tokio::test]
async fn a_flipped_byte_in_a_table_of_postings_changes_no_answer_and_heals() {
    let disk = SimulatedDisk::new(3);
    let config = |disk| Config { compression: false, ..Config::simulated(disk) };
    let mut rig = Rig::over(config(&disk), 3, plain("body")).await;
    rig.churn(3000, 2000).await;
    rig.storage.compact(deadline()).await.unwrap();
    rig.tidy().await;
    rig.storage.compact(deadline()).await.unwrap();
    let segment = rig.index().parts.remove(0).segment;
    let page = rig.postings().remove(&segment.name.key(Page::Terms(0))).unwrap();

    let (disk, mut flipped) = (disk.process_killed(), 0);
    for name in disk.list(rig.directory.path()).unwrap() {
        let path = rig.directory.path().join(&name);
        let Ok(bytes) = disk.map(&path) else { continue };
        if let Some(at) = bytes.windows(32).position(|window| window == &page[..32])
            && !name.ends_with(".log")
        {
            disk.flip_byte(&path, at + 100).unwrap();
            flipped += 1;
        }
    }
    assert!(flipped > 0);
    rig.reboot(config(&disk)).await;
    rig.check(10);
    until("the segment is replaced", || rig.index().position(&segment).is_none()).await;
    until("the table is gone", || rig.storage.damage().is_empty()).await;
    rig.storage.compact(deadline()).await.unwrap();
    rig.tidy().await;
    rig.check(10);
    rig.finish().await;
}
