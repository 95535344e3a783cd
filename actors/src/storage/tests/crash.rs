//! A fault at each call that a workload makes to the disk, and what must be left afterwards: every
//! durable batch, no part of any other, and of the buffered ones no later without an earlier.

use std::cell::RefCell;
use std::collections::BTreeMap;

use clewdb_protocol::blocking;

use super::*;

const STEPS: usize = 30;

thread_local! {
    /// Decides how long the jobs of a trial take, once they are simulated.
    static DELAYS: RefCell<SmallRng> = RefCell::new(SmallRng::seed_from_u64(0));
}

/// From here on, a trial's seed decides whether a flush or the next write reaches the disk first.
/// With threads the machine decides, and may always decide alike.
fn simulate_jobs() {
    tokio::time::pause();
    blocking::simulate(|| {
        Duration::from_millis(DELAYS.with_borrow_mut(|delays| delays.random_range(0..4)))
    });
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    PowerCut,
    /// The process dies, and the power goes while the next one recovers.
    KillThenPowerCut,
    /// One call fails, the workload carries on, and the power goes at its end.
    FailedCall,
}

/// What a check found wrong.
type Verdict<T = ()> = Result<T, String>;

/// A marker, and changes to a few keys that all batches share, in two keyspaces.
fn batch(step: usize) -> Vec<Write> {
    vec![
        put(format!("marker:{step}"), step.to_string()),
        put(key(step % 5), noise(step, 200)),
        erase(key((step + 2) % 5)),
        Write::local(Keyspace::Meta, "last", step.to_string()),
    ]
}

#[derive(Default)]
struct History {
    acknowledged: Vec<usize>,
    /// How many of those must survive a power cut.
    durable: usize,
    uncertain: Vec<usize>,
}

impl History {
    async fn step(&mut self, rig: &Rig, step: usize) -> Result<()> {
        let durability = if step % 4 == 1 { Durability::Synced } else { Durability::Buffered };
        if let Err(error) =
            rig.db.write(batch(step), Condition::Always, durability, deadline()).await
        {
            assert!(matches!(error.kind(), ErrorKind::Io | ErrorKind::OutcomeUnknown), "{error}");
            self.uncertain.push(step);
            return Err(error);
        }
        self.acknowledged.push(step);
        match step {
            _ if durability == Durability::Synced => {}
            14 => rig.db.flush(deadline()).await?,
            18 => rig.db.sync(deadline()).await?,
            26 => rig.db.compact(deadline()).await?,
            _ => return Ok(()),
        }
        self.durable = self.acknowledged.len();
        Ok(())
    }

    fn check(&self, rig: &Rig, required: usize) -> Verdict {
        let read = |keyspace| drain(rig.db.snapshot().cursor(keyspace, &Range::all(), false));
        let mut found = BTreeMap::new();
        for keyspace in [Keys, Keyspace::Meta] {
            let records = read(keyspace).map_err(|error| error.to_string())?;
            found.extend(records.into_iter().map(|(key, record)| ((keyspace, key), record)));
        }
        let is_present =
            |step: &usize| found.contains_key(&(Keys, format!("marker:{step}").into()));
        let present: Vec<_> = (0..=STEPS).filter(is_present).collect();
        let certain: Vec<_> =
            present.iter().copied().filter(|s| !self.uncertain.contains(s)).collect();
        if certain.len() < required || !self.acknowledged.starts_with(&certain) {
            return Err(format!(
                "{required} of {:?} must be left, not {certain:?}",
                self.acknowledged
            ));
        }
        let writes = present.iter().flat_map(|&step| batch(step));
        let mut expected: BTreeMap<_, _> =
            writes.map(|w| ((w.keyspace, w.key), w.record)).collect();
        expected.retain(|_, record| record.value.is_some());
        if found == expected { Ok(()) } else { Err("a batch is half applied".into()) }
    }

    /// Runs the workload, which shuts down and reopens once. Returns the store if that is open.
    async fn run(&mut self, config: &Config, fault: Fault) -> Option<Rig> {
        let open = async || match Rig::try_open(DIR.as_ref(), config.clone()).await {
            Err(_) if fault == Fault::FailedCall => Some(Rig::open(config.clone()).await),
            opened => opened.ok(),
        };
        let mut rig = open().await?;
        for step in 0..STEPS {
            if self.step(&rig, step).await.is_err() && fault != Fault::FailedCall {
                break;
            }
            if step == 20 {
                rig.close().await;
                rig = open().await?;
            }
        }
        Some(rig)
    }
}

/// Says whether the workload got as far as `call`.
async fn trial(seed: u64, call: u64, fault: Fault, ignored: Option<SyncPoint>) -> Verdict<bool> {
    let mut rng = SmallRng::seed_from_u64(seed << 32 | call);
    let mut disk = SimulatedDisk::new(rng.random());
    DELAYS.set(SmallRng::seed_from_u64(seed));
    disk.ignore(ignored);
    if fault == Fault::FailedCall {
        disk.fail_call(call)
    } else {
        disk.die_at_call(call)
    }
    let mut history = History::default();
    let mut rig = history.run(&tiny(&disk), fault).await;
    let reached = disk.calls() > call;

    if fault == Fault::FailedCall {
        let rig = rig.as_ref().ok_or("the store did not open")?;
        if history.uncertain.len() > 2 {
            return Err(format!("one failed call failed the writes {:?}", history.uncertain));
        }
        history.check(rig, history.acknowledged.len())?;
    }
    if fault == Fault::KillThenPowerCut {
        disk = disk.process_killed();
        disk.die_at_call(rng.random_range(1..8) * rng.random_range(1..4));
        drop(rig);
        rig = Rig::try_open(DIR.as_ref(), tiny(&disk)).await.ok();
        rig.iter().try_for_each(|rig| history.check(rig, history.acknowledged.len()))?;
    }
    disk = disk.power_cut();
    drop(rig);
    let rig = Rig::try_open(DIR.as_ref(), tiny(&disk)).await.map_err(|error| error.to_string())?;
    history.check(&rig, history.durable)?;
    if rig.db.status().damaged_files_found > 0 {
        return Err("a crash has left a damaged file".into());
    }
    rig.try_write([put("afterwards", "")]).await.map_err(|error| error.to_string())?;
    Ok(reached)
}

/// Puts the fault at each call in turn, and returns how many there were.
async fn sweep(seed: u64, fault: Fault, ignored: Option<SyncPoint>) -> Verdict<u64> {
    let mut call = 0;
    let place = |call, wrong| format!("CLEWDB_TEST_SEED={seed}, {fault:?} at call {call}: {wrong}");
    while trial(seed, call, fault, ignored).await.map_err(|wrong| place(call, wrong))? {
        call += 1;
    }
    Ok(call)
}

async fn assert_survives(fault: Fault) {
    let seed = setting("CLEWDB_TEST_SEED").unwrap_or(1);
    let on_threads = sweep(seed, fault, None).await.unwrap();
    simulate_jobs();
    let calls = [on_threads, sweep(seed, fault, None).await.unwrap()];
    println!("{fault:?} at each of {calls:?} calls");
    assert!(calls.iter().all(|&calls| calls > 150), "the workload made only {calls:?} calls");
}

#[tokio::test]
async fn a_power_cut_at_any_call_loses_no_durable_write_and_splits_no_batch() {
    assert_survives(Fault::PowerCut).await;
}

#[tokio::test]
async fn a_kill_at_any_call_and_a_power_cut_during_recovery_lose_no_durable_write() {
    assert_survives(Fault::KillThenPowerCut).await;
}

#[tokio::test]
async fn the_failure_of_any_call_loses_no_acknowledged_write_and_needs_no_restart() {
    assert_survives(Fault::FailedCall).await;
}

/// `SyncPoint::Copy` is left out in the tests of backups, and `ControlName` in those of the control
/// file.
#[tokio::test]
async fn leaving_out_any_one_sync_is_caught() {
    use SyncPoint::*;
    let all = [
        DirectoryName,
        LogHeader,
        LogName,
        LogFrames,
        LogEnd,
        Table,
        TableName,
        Manifest,
        ManifestName,
        Control,
        Recovery,
    ];
    // The sync of a new log's name also keeps the names of the tables written before it. So only a
    // flush that is not overtaken by the next log shows that `TableName` is missing.
    simulate_jobs();
    'syncs: for sync in all {
        let fault = if sync == Recovery { Fault::KillThenPowerCut } else { Fault::PowerCut };
        // Whether a power cut drops what was not synced is up to the seed. Most syncs first come
        // within these calls, so many seeds there find more than a few over the whole workload.
        for (seed, call) in (0..200).flat_map(|seed| (10..100).map(move |call| (seed, call))) {
            if let Err(wrong) = trial(seed, call, fault, Some(sync)).await {
                println!("without {sync:?}, seed {seed}, call {call}: {wrong}");
                continue 'syncs;
            }
        }
        panic!("nothing was lost without {sync:?}");
    }
}

#[tokio::test]
#[ignore = "repeats each sweep under 20 seeds, or CLEWDB_TEST_SEEDS"]
async fn every_fault_at_every_call_is_survived_under_many_seeds() {
    let first = setting("CLEWDB_TEST_SEED").unwrap_or_else(|| rand::random::<u16>().into());
    let mut trials = 0;
    for seed in first..first + setting("CLEWDB_TEST_SEEDS").unwrap_or(20) {
        for fault in [Fault::PowerCut, Fault::KillThenPowerCut, Fault::FailedCall] {
            trials += sweep(seed, fault, None).await.unwrap();
        }
    }
    println!("{trials} trials");
}
