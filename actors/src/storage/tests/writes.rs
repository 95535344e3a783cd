//! Conditions, group commit, observers, sequence numbers and the directory's lock.

use futures_util::FutureExt;
use futures_util::future::join_all;
use parking_lot::Mutex;

use super::*;

fn versioned(key: &'static str, time: u64) -> Write {
    Write { keyspace: Keys, key: key.into(), record: Record::new(version(time), time.to_string()) }
}

#[tokio::test]
async fn sequence_numbers_and_times_go_on_after_everything_was_flushed_and_compacted_away() {
    let rig = Rig::open(large(&SimulatedDisk::new(1))).await;
    rig.write([put("kept", "old"), versioned("gone", 900), erase("gone")]).await;
    rig.compact().await;
    assert_eq!(rig.stored_records(), 1);
    let rig = rig.reopen().await.reopen().await;
    assert_eq!((rig.db.seq(), rig.db.latest_time()), (SeqNo(3), HybridTime(900)));
    rig.write([put("kept", "new")]).await;
    rig.compact().await;
    assert_eq!(rig.value("kept").unwrap(), "new");
}

#[tokio::test]
async fn a_rival_write_conflicts_also_after_it_was_flushed_and_compacted() {
    for rival in [put("contested", "rival"), erase("contested")] {
        let rig = Rig::open(tiny(&SimulatedDisk::new(1))).await;
        rig.write([put("contested", "first"), put("quiet", "first")]).await;
        let since = rig.db.snapshot();
        rig.write([rival]).await;
        rig.compact().await;
        let commit = |read: &'static str| {
            let keys = vec![(Keys, read.into()), (Keys, "result".into())];
            rig.write_if(vec![put("result", read)], Condition::unchanged(since.clone(), keys))
        };
        assert_names(&commit("contested").await.unwrap_err(), ErrorKind::Conflict, "contested");
        assert_eq!(rig.value("result"), None);
        assert_eq!(commit("quiet").await.unwrap().count, 1);
    }
}

#[tokio::test]
async fn waiting_writes_share_one_sync_and_are_judged_against_each_other() {
    let disk = SimulatedDisk::new(1);
    let rig = Rig::open(large(&disk)).await;
    rig.write([put("warm", "")]).await;
    let (since, before) = (rig.db.snapshot(), disk.calls());
    disk.stall(Some(SyncPoint::LogFrames));
    let write =
        |write, condition| rig.db.write(vec![write], condition, Durability::Synced, deadline());
    let queued = || rig.tree.status().iter().map(|actor| actor.queued).sum::<u64>();
    let first = write(put("first", ""), Condition::Always);
    let others = async {
        until("the first write is in its sync", || disk.calls() > before).await;
        assert_eq!(rig.value("first"), None, "it is visible before it is durable");
        let unchanged = || Condition::unchanged(since.clone(), vec![(Keys, "t".into())]);
        let newer = [5, 9, 9, 7].map(|time| write(versioned("v", time), Condition::IfNewer));
        let rivals = ["won", "lost"].map(|value| write(put("t", value), unchanged()));
        join_all(newer.into_iter().chain(rivals)).await
    };
    let release = async {
        until("all are queued", || queued() == 7).await;
        // On this one thread, the actor takes them out of its mailbox before the sleep ends.
        tokio::time::sleep(Duration::from_millis(1)).await;
        disk.stall(None);
    };
    let (first, others, ()) = tokio::join!(first, others, release);
    first.unwrap();
    let counts: Vec<_> = others.into_iter().map(|outcome| outcome.ok().map(|a| a.count)).collect();
    assert_eq!(counts, [Some(1), Some(1), Some(0), Some(0), Some(1), None]);
    assert_eq!((rig.value("v").unwrap(), rig.value("t").unwrap()), ("9".into(), "won".into()));
    assert_eq!(disk.calls() - before, 4, "two writes and two syncs");
}

#[tokio::test]
async fn a_buffered_put_is_one_write_on_the_callers_thread() {
    let disk = SimulatedDisk::new(1);
    let rig = Rig::open(Config::simulated(&disk)).await;
    // Right after the open, the writer's job may still hold the committer.
    until("a put needs no other task", || {
        let before = disk.calls();
        let outcome = rig.write_if(vec![put("key", "value")], Condition::Always).now_or_never();
        outcome.is_some_and(|outcome| outcome.is_ok()) && disk.calls() == before + 1
    })
    .await;
}

#[tokio::test]
async fn a_put_whose_future_was_dropped_never_lands_after_the_next_one() {
    let rig = Rig::open(Config::simulated(&SimulatedDisk::new(1))).await;
    let is_put_at_once = async || {
        let mut put = std::pin::pin!(rig.write_if(vec![put("other", "")], Condition::Always));
        put.as_mut().now_or_never().is_some() || put.await.map(|_| false).unwrap()
    };
    // Each of these goes through the writer's queue, for its sync or for its size.
    for (durability, length) in [(Durability::Synced, 1), (Durability::Buffered, 40_000)] {
        let give_up = deadline();
        while !is_put_at_once().await {
            assert!(Instant::now() < give_up, "small puts no longer skip the queue");
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        let first = vec![put("key", vec![1; length])];
        assert!(
            rig.db.write(first, Condition::Always, durability, deadline()).now_or_never().is_none()
        );
        rig.write_if(vec![put("key", "second")], Condition::Always).await.unwrap();
        rig.db.sync(deadline()).await.unwrap();
        assert_eq!(rig.value("key").unwrap(), "second");
    }
}

#[tokio::test]
async fn a_synced_write_that_a_buffered_one_makes_needless_is_durable_all_the_same() {
    for seed in 0..8 {
        let disk = SimulatedDisk::new(seed);
        let rig = Rig::open(large(&disk)).await;
        rig.write_if(vec![versioned("key", 9)], Condition::IfNewer).await.unwrap();
        let stale = rig.db.write(
            vec![versioned("key", 5)],
            Condition::IfNewer,
            Durability::Synced,
            deadline(),
        );
        assert_eq!(stale.await.unwrap().count, 0);
        assert_eq!(rig.reopen_on(&disk.power_cut()).await.unwrap().value("key").unwrap(), "9");
    }
}

#[tokio::test]
async fn an_append_that_fails_halfway_costs_no_acknowledged_write() {
    for seed in 0..8 {
        let disk = SimulatedDisk::new(seed);
        let rig = Rig::open(large(&disk)).await;
        rig.write([put("before", "1")]).await;
        disk.fail_call(disk.calls());
        assert_names(
            &rig.try_write([put("failed", noise(0, 300))]).await.unwrap_err(),
            ErrorKind::Io,
            ".log",
        );
        rig.write([put("after", "2")]).await;
        let rig = rig.reopen_on(&disk.power_cut()).await.unwrap();
        assert!(rig.scan().unwrap().iter().map(|(key, _)| key).eq(["after", "before"]));
    }
}

#[tokio::test]
async fn logs_are_recycled_and_their_old_frames_never_replay() {
    let disk = SimulatedDisk::new(1);
    let rig =
        Rig::open(Config { cleanup_interval: Duration::from_secs(3600), ..tiny(&disk) }).await;
    // Frames of one size, so that old ones lie exactly where the next new one would.
    for n in 0..100 {
        rig.write([put("key", format!("{n:0100}"))]).await;
        until("the flush is done", || rig.db.status().frozen_memtables == 0).await;
    }
    let log = disk.map(files(&disk, ".log").last().unwrap()).unwrap();
    let holds = |n: &usize| log.windows(100).any(|bytes| bytes == format!("{n:0100}").as_bytes());
    let held: Vec<_> = (0..100).filter(holds).collect();
    assert!(held.len() < 100 - held[0], "the log holds no old frames: {held:?}");
    let rig = rig.reopen_on(&disk.power_cut()).await.unwrap();
    assert_eq!(
        (rig.db.seq(), rig.value("key").unwrap()),
        (SeqNo(100), format!("{:0100}", 99).into())
    );
}

struct Witness {
    /// Held to show that an observer's handle makes no cycle that keeps the directory locked.
    db: Storage,
    seen: Mutex<Vec<Previous>>,
}

impl Observer for Witness {
    fn committed(&self, changes: &[Change]) {
        assert_eq!(self.db.seq(), changes.last().unwrap().seq);
        self.seen.lock().extend(changes.iter().map(|change| change.previous));
    }

    fn needs_previous(&self, keyspace: Keyspace) -> bool {
        keyspace == Keys
    }
}

struct Broken;

impl Observer for Broken {
    fn committed(&self, _: &[Change]) {
        std::panic::resume_unwind(Box::new("on purpose"));
    }
}

struct Undecided;

impl Observer for Undecided {
    fn committed(&self, _: &[Change]) {}

    fn needs_previous(&self, keyspace: Keyspace) -> bool {
        keyspace == Keyspace::Meta && std::panic::resume_unwind(Box::new("on purpose"))
    }
}

#[tokio::test]
async fn an_observer_that_panics_partway_through_a_batch_does_not_split_it() {
    let rig = Rig::open(large(&SimulatedDisk::new(1))).await;
    rig.db.observe(Arc::new(Undecided));
    rig.write([put("a", "1"), Write::local(Keyspace::Meta, "m", ""), put("b", "2")]).await;
    assert_eq!(rig.reopen().await.scan().unwrap().len(), 2);
}

#[tokio::test]
async fn observers_hear_what_each_write_replaced_even_if_another_panics() {
    let rig = Rig::open(large(&SimulatedDisk::new(1))).await;
    rig.write([versioned("a", 1)]).await;
    rig.flush().await;
    let witness = Arc::new(Witness { db: rig.db.clone(), seen: Mutex::default() });
    rig.db.observe(Arc::new(Broken));
    assert_eq!(rig.db.observe(witness.clone()).seq(), SeqNo(1));
    rig.write([versioned("a", 2), versioned("a", 3), Write::local(Keyspace::Meta, "m", "")]).await;
    rig.db.erase_range(Keys, Range::all(), deadline()).await.unwrap();
    rig.write_if(vec![versioned("a", 1), versioned("a", 1)], Condition::IfNewer).await.unwrap();
    let was = |time| Previous::Was(versioned("a", time).record.header());
    assert_eq!(*witness.seen.lock(), [was(1), was(2), Previous::Unknown, was(3), Previous::Absent]);

    let Rig { tree, db, config, .. } = rig;
    drop((tree, witness));
    assert_eq!(Rig::open(config).await.value("a").unwrap(), "1");
    let late =
        db.write(vec![put("late", "")], Condition::Always, Durability::Buffered, deadline()).await;
    assert_eq!(late.unwrap_err().kind(), ErrorKind::Unavailable);
}

#[tokio::test]
async fn a_second_process_is_refused_the_directory_and_told_why() {
    const HELD: &str = "CLEWDB_TEST_HELD_DIRECTORY";
    if let Some(dir) = std::env::var_os(HELD) {
        let refusal = Rig::try_open(dir.as_ref(), Config::default()).await.err().unwrap();
        return println!("refused: {refusal}");
    }
    let dir = tempfile::tempdir().unwrap();
    let rig = Rig::try_open(dir.path(), Config::default()).await.unwrap();
    let mut second = std::process::Command::new(std::env::current_exe().unwrap());
    second.args(["a_second_process_is_refused_the_directory", "--nocapture"]).env(HELD, dir.path());
    let said = String::from_utf8(second.output().unwrap().stdout).unwrap();
    assert!(
        said.contains(&format!("refused: {} is in use by another process", dir.path().display())),
        "{said}"
    );
    rig.write([put("still", "works")]).await;
    assert_eq!(rig.reopen().await.value("still").unwrap(), "works");
}

#[tokio::test]
async fn a_bad_setting_and_an_oversized_key_are_refused_by_name() {
    let disk = SimulatedDisk::new(1);
    let bad = Config { cleanup_interval: Duration::ZERO, ..tiny(&disk) };
    let refusal = Rig::try_open(DIR.as_ref(), bad).await.err().unwrap();
    assert_names(&refusal, ErrorKind::Invalid, "cleanup_interval");
    let rig = Rig::open(tiny(&disk)).await;
    let refusal = rig.try_write([put("fine", ""), put(vec![0; 65 << 10], "")]).await.unwrap_err();
    assert_names(&refusal, ErrorKind::Invalid, "64 KiB");
    assert_eq!(rig.value("fine"), None);
}

#[tokio::test]
async fn a_range_conflicts_with_a_write_inside_it_wherever_that_has_gone_since() {
    for steps in 0..3 {
        let rig = Rig::open(tiny(&SimulatedDisk::new(1))).await;
        rig.write([put("in/old", ""), put("quiet/old", "")]).await;
        let since = rig.db.snapshot();
        rig.write([put("in/phantom", ""), put("quiet0", "")]).await;
        match steps {
            0 => {}
            1 => rig.flush().await,
            _ => rig.compact().await,
        }
        let commit = |prefix| {
            let (since, keys, ranges) = (since.clone(), Vec::new(), vec![Range::prefix(prefix)]);
            rig.write_if(vec![put("result", "")], Condition::Unchanged { since, keys, ranges })
        };
        assert_names(&commit("in/").await.unwrap_err(), ErrorKind::Conflict, "in/phantom");
        assert_eq!(commit("quiet/").await.unwrap().count, 1);
    }
}

#[tokio::test]
async fn the_manifest_has_the_released_format_until_transactions_are_allowed_and_then_stays_newer()
{
    let disk = SimulatedDisk::new(1);
    let format = || disk.map(&files(&disk, "MANIFEST")[0]).unwrap()[8];
    let rig = Rig::open(large(&disk)).await;
    rig.write([put("k", "v")]).await;
    rig.flush().await;
    assert_eq!(format(), 1);
    rig.db.allow_transactions(deadline()).await.unwrap();
    assert_eq!(format(), 2);
    let rig = rig.reopen().await;
    rig.write([put("k", "w")]).await;
    rig.compact().await;
    assert_eq!(format(), 2);
}
