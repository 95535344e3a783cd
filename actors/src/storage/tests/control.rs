//! The control file: logs that end too early, and the `Meta` records that outlive them.

use super::*;
use crate::storage::Keyspace::Meta;
use crate::storage::offline::{Verification, salvage_in};

const MARK: &[u8] = b"lost";

fn meta(key: &'static str, value: &'static str) -> Write {
    Write::local(Meta, key, value)
}

fn damage(disk: &SimulatedDisk) -> Vec<PathBuf> {
    let damage = Verification::take(&directory(disk, DIR)).unwrap().report.damage;
    damage.into_iter().map(|damage| damage.file.into()).collect()
}

fn cut(disk: &SimulatedDisk, log: &Path, before: &str) {
    let bytes = disk.map(log).unwrap();
    let end = bytes.windows(before.len()).position(|it| it == before.as_bytes()).unwrap();
    disk.replace_contents(log, &bytes[..end]).unwrap();
}

async fn open_despite_loss(disk: &SimulatedDisk) -> Result<Rig> {
    let (tree, config) = (Tree::start().await?, large(disk));
    let agree: OnLostWrites = |_| Some((MARK, vec![1]));
    let db = Storage::open_with(tree.root(), DIR.as_ref(), config.clone(), agree).await?;
    Ok(Rig { tree, db, dir: DIR.into(), config })
}

/// A running store whose log ends with changes to `Meta`, over older values in a table.
async fn running(disk: &SimulatedDisk) -> Rig {
    let rig = Rig::open(large(disk)).await;
    rig.write([meta("promise", "old"), meta("gone", "old")]).await;
    rig.flush().await;
    rig.write([put("first", "kept")]).await;
    rig.write([put("second", "cut here"), meta("promise", "new"), Write::erase(Meta, "gone")])
        .await;
    rig
}

#[tokio::test]
async fn after_a_clean_shutdown_a_log_that_is_cut_or_zeroed_from_any_write_on_is_corruption() {
    let disk = SimulatedDisk::new(1);
    let rig = Rig::open(large(&disk)).await;
    rig.write([put("first", "synced")]).await;
    rig.write_if(vec![put("last", "buffered")], Condition::Always).await.unwrap();
    rig.close().await;
    let log = files(&disk, ".log").pop().unwrap();
    let whole = disk.map(&log).unwrap();
    for end in 0..whole.windows(8).position(|it| it == b"buffered").unwrap() + 8 {
        for rest in [0, whole.len() - end] {
            let disk = disk.copy();
            disk.replace_contents(&log, &[&whole[..end], &vec![0; rest]].concat()).unwrap();
            assert_eq!(damage(&disk)[0], log);
            let refusal = Rig::try_open(DIR.as_ref(), large(&disk)).await.err().unwrap();
            assert_names(&refusal, ErrorKind::Corruption, &log);
        }
    }
}

#[tokio::test]
async fn the_newest_log_is_missed_while_an_older_one_waits_for_its_flush() {
    let disk = SimulatedDisk::new(1);
    let rig = Rig::open(large(&disk)).await;
    rig.write([put("older", "")]).await;
    disk.fail(Some(SyncPoint::Table));
    rig.db.flush(deadline()).await.unwrap_err();
    rig.write([put("newer", "")]).await;
    let disk = disk.power_cut();
    let [_, newest] = &files(&disk, ".log")[..] else { panic!("there are two logs") };
    disk.remove(newest).unwrap();
    assert_names(&rig.reopen_on(&disk).await.err().unwrap(), ErrorKind::Corruption, newest);
}

#[tokio::test]
async fn no_power_cut_makes_a_store_forget_that_it_lost_writes_or_any_of_its_meta_records() {
    let disk = SimulatedDisk::new(1);
    let rig = running(&disk).await;
    let damaged = disk.process_killed();
    drop(rig);
    let log = files(&damaged, ".log").pop().unwrap();
    cut(&damaged, &log, "cut here");
    for call in 0.. {
        let disk = damaged.copy();
        disk.die_at_call(call / 4);
        let first = open_despite_loss(&disk).await;
        let (reached, disk) = (disk.calls() > call / 4, disk.power_cut());
        drop(first);

        let rig = open_despite_loss(&disk).await.unwrap().reopen().await;
        let records = rig.db.meta();
        let expected = [("lost", "\x01"), ("promise", "new")].map(|(k, v)| (k.into(), v.into()));
        assert_eq!(records.0, expected.into(), "call {call}");
        assert_eq!((rig.value("first").unwrap(), rig.value("second")), ("kept".into(), None));
        assert_eq!(disk.map(&files(&disk, ".damaged")[0]).unwrap(), damaged.map(&log).unwrap());
        if !reached {
            rig.db.discard_damaged_logs().await.unwrap();
            return assert_eq!(files(&disk, ".damaged").len(), 0);
        }
    }
}

#[tokio::test]
async fn a_control_file_that_an_older_release_has_passed_by_is_not_believed() {
    let disk = SimulatedDisk::new(1);
    running(&disk).await.close().await;
    let control = &files(&disk, "CONTROL")[0];
    let stale = disk.map(control).unwrap();
    let rig = Rig::open(large(&disk)).await;
    rig.write([meta("promise", "newest"), put("a", "damaged here"), put("b", "")]).await;
    rig.close().await;
    disk.replace_contents(control, &stale).unwrap();

    assert_eq!(damage(&disk).len(), 0);
    let rig = open_despite_loss(&disk.copy()).await.unwrap();
    assert_eq!(
        (rig.db.meta().get("promise").unwrap(), rig.db.meta().get(MARK)),
        (&"newest".into(), None)
    );
    disk.flip_byte(&files(&disk, ".log")[0], 60).unwrap();
    assert_names(&open_despite_loss(&disk).await.err().unwrap(), ErrorKind::Corruption, "salvage");
}

#[tokio::test]
async fn a_damaged_control_file_is_reported_and_written_again() {
    let disk = SimulatedDisk::new(1);
    running(&disk).await.close().await;
    let control = files(&disk, "CONTROL").remove(0);
    for offset in 0..disk.map(&control).unwrap().len() {
        let disk = disk.copy();
        disk.flip_byte(&control, offset).unwrap();
        assert_eq!(damage(&disk), [control.as_path()]);
        let rig = Rig::open(large(&disk)).await;
        assert_eq!(rig.db.status().damaged_files_found, 1);
        rig.close().await;
        assert_eq!(damage(&disk).len(), 0);
    }
}

#[tokio::test]
async fn salvage_keeps_the_meta_records_of_a_cut_log() {
    let disk = SimulatedDisk::new(1);
    let config = running(&disk).await.close().await;
    cut(&disk, &files(&disk, ".log")[0], "cut here");
    salvage_in(&directory(&disk, DIR)).unwrap();
    assert_eq!(Rig::open(config).await.db.meta().get("promise").unwrap(), "new");
}

#[tokio::test]
async fn an_acknowledged_write_to_meta_outlives_a_power_cut_and_the_loss_of_its_log() {
    for ignored in [None, Some(SyncPoint::ControlName)] {
        let mut is_always_kept = true;
        for seed in 0..16 {
            let disk = SimulatedDisk::new(seed);
            disk.ignore(ignored);
            let (_rig, disk) = (running(&disk).await, disk.power_cut());
            disk.remove(&files(&disk, ".log").pop().unwrap()).unwrap();
            let meta = open_despite_loss(&disk).await.unwrap().db.meta();
            is_always_kept &= meta.get("promise").unwrap() == "new";
        }
        assert_eq!(is_always_kept, ignored.is_none());
    }
}
