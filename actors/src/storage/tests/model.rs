//! One seeded list of operations runs against the engine and against a `BTreeMap`, under several
//! configurations. The seed fixes the operations and every expected answer, but not the timing of
//! flushes and compactions.

use std::collections::{BTreeMap, BTreeSet};

use super::*;

type Place = (Keyspace, Bytes);

/// Each key's record, erasures included, and the step that wrote it.
type Model = BTreeMap<Place, (u64, Record)>;

fn configurations(disk: &SimulatedDisk) -> [Config; 4] {
    [
        tiny(disk),
        Config { memory_bytes: 4 << 10, table_bytes: 256, block_bytes: 32, ..tiny(disk) },
        Config { memory_bytes: 32 << 10, level0_tables: 4, compression: false, ..tiny(disk) },
        Config { memory_bytes: 64 << 10, table_bytes: 4096, block_bytes: 1024, ..tiny(disk) },
    ]
}

struct Run {
    rng: SmallRng,
    step: u64,
    disk: SimulatedDisk,
    model: Model,
    snapshots: Vec<(Snapshot, u64, Model)>,
    /// A scan left half done, and what it must still yield, last first.
    paused: Option<(Cursor, Vec<(Bytes, Record)>)>,
    reached: BTreeSet<&'static str>,
}

fn visible(model: &Model, place: &Place) -> Option<Record> {
    model.get(place).map(|(_, record)| record.clone()).filter(|r| !r.header().is_erasure())
}

impl Run {
    /// Keys from a small alphabet, so that many are prefixes of others. Some share a long prefix.
    fn key(&mut self) -> Bytes {
        let mut key = if self.rng.random_bool(0.3) { b"shared/prefix/".to_vec() } else { vec![] };
        let length = [0, 1, 2, 2, 3, 3, 3, 4, 4, 4][self.rng.random_range(0..10)];
        key.extend((0..length).map(|_| [0, b'1', b'a', 0xff][self.rng.random_range(0..4)]));
        key.into()
    }

    fn place(&mut self) -> Place {
        (if self.rng.random_bool(0.85) { Keys } else { Keyspace::Meta }, self.key())
    }

    fn random_write(&mut self) -> Write {
        let ((keyspace, key), rng) = (self.place(), &mut self.rng);
        let mut stamp = || Stamp {
            time: HybridTime(self.step + rng.random_range(1..2_000)),
            writer: WriterId(rng.random_range(0..3) << 40),
        };
        let (base, patch) = (stamp(), stamp());
        let version =
            if rng.random_bool(0.1) { Version { base, patch } } else { Version::of(base) };
        let length = [0, 3, 20, 20, 60, 60, 60, 400][rng.random_range(0..8)];
        let value = match rng.random() {
            true => vec![self.step as u8; length],
            false => (0..length).map(|_| rng.random()).collect(),
        };
        let record = match rng.random_range(0..10) {
            0 | 1 => Record::ERASED,
            2 => Record::tombstone(version),
            3 => {
                Record { expires_at: Some(UnixMillis(rng.random())), ..Record::new(version, value) }
            }
            _ => Record::new(version, value),
        };
        Write { keyspace, key, record }
    }

    fn range(&mut self) -> Range {
        let (a, b) = (self.key(), self.key());
        match self.rng.random_range(0..6) {
            0 => Range::all(),
            1 => Range::prefix(a),
            2 => Range::all().after(a),
            3 => Range::all().through(a),
            4 => Range::all().starting_at(a).before(b),
            _ => Range::prefix(&a[..a.len() / 2]).after(a).through(b),
        }
    }

    /// An open snapshot or a new one, with the step it was taken at and what it must see.
    fn viewpoint(&mut self, rig: &Rig) -> (Snapshot, u64, &Model) {
        match self.snapshots.get(self.rng.random_range(0..8)) {
            Some((snapshot, step, model)) => (snapshot.clone(), *step, model),
            None => (rig.db.snapshot(), self.step, &self.model),
        }
    }

    async fn write(&mut self, rig: &Rig) {
        let count = [1, 1, 1, 2, 5, 12][self.rng.random_range(0..6)];
        let writes: Vec<_> = (0..count).map(|_| self.random_write()).collect();
        let (mut conflict, mut applied) = (false, 0);
        let condition = match self.rng.random_range(0..4) {
            0 => Condition::IfNewer,
            1 => {
                let mut keys: Vec<_> = writes.iter().map(|w| (w.keyspace, w.key.clone())).collect();
                keys.push(self.place());
                let (since, began, _) = self.viewpoint(rig);
                conflict = keys.iter().any(|key| self.model.get(key).is_some_and(|w| w.0 > began));
                self.reached.insert(if conflict { "conflict" } else { "commit" });
                Condition::unchanged(since, keys)
            }
            _ => Condition::Always,
        };
        for Write { keyspace, key, record } in writes.iter().filter(|_| !conflict).cloned() {
            let stored = visible(&self.model, &(keyspace, key.clone()));
            if matches!(condition, Condition::IfNewer)
                && stored.is_some_and(|s| s.version >= record.version)
            {
                self.reached.insert("stale write");
            } else {
                self.model.insert((keyspace, key), (self.step, record));
                applied += 1;
            }
        }
        let durability =
            if self.rng.random_bool(0.2) { Durability::Synced } else { Durability::Buffered };
        let outcome = rig.db.write(writes, condition, durability, deadline()).await;
        let expected = if conflict { Err(ErrorKind::Conflict) } else { Ok(applied) };
        assert_eq!(outcome.map(|applied| applied.count).map_err(|error| error.kind()), expected);
    }

    fn get(&mut self, rig: &Rig) {
        let place = self.place();
        assert_eq!(
            rig.db.get(place.0, &place.1).unwrap(),
            visible(&self.model, &place),
            "{place:?}"
        );
        let (snapshot, _, model) = self.viewpoint(rig);
        assert_eq!(snapshot.get(place.0, &place.1).unwrap(), visible(model, &place), "{place:?}");

        // Every key near this one, and this one again, in more than one group.
        let near = model.range(place.clone()..).map(|(it, _)| it).take(20);
        let places: Vec<_> = near.filter(|it| it.0 == place.0).chain([&place]).collect();
        let mut found = Vec::new();
        let keep = |at, record: Option<RecordRef>| {
            found.push((at, record.map(RecordRef::to_record)));
            Ok(())
        };
        snapshot.get_each(place.0, places.iter().map(|it| &*it.1), keep).unwrap();
        assert_eq!(found, Vec::from_iter(places.iter().map(|it| visible(model, it)).enumerate()));
    }

    fn scan(&mut self, rig: &Rig) {
        let ((keyspace, from), range, reverse) = (self.place(), self.range(), self.rng.random());
        let (seeks, steps) = (self.rng.random_bool(0.3), self.rng.random_range(0..40));
        let (snapshot, _, model) = self.viewpoint(rig);
        let mut cursor = snapshot.cursor(keyspace, &range, reverse);
        let mut expected: Vec<_> = (model.iter())
            .filter(|((space, key), _)| *space == keyspace && range.contains(key))
            .filter(|(_, (_, record))| !record.header().is_erasure())
            .map(|((_, key), (_, record))| (key.clone(), record.clone()))
            .collect();
        if seeks {
            cursor.next().unwrap();
            cursor.seek(&from);
            expected.retain(|(key, _)| if reverse { *key <= from } else { *key >= from });
        }
        if !reverse {
            expected.reverse();
        }
        for _ in 0..steps {
            let next =
                cursor.next().unwrap().map(|e| (e.key.to_vec().into(), e.record.to_record()));
            assert_eq!(next, expected.pop(), "{range:?}, reverse {reverse}");
        }
        if self.paused.is_none() {
            self.paused = Some((cursor, expected));
        }
    }

    async fn erase_range(&mut self, rig: &Rig) {
        let range = Range::prefix([&self.key()[..], b"a"].concat());
        rig.db.erase_range(Keys, range.clone(), deadline()).await.unwrap();
        for ((keyspace, key), written) in &mut self.model {
            if *keyspace == Keys && range.contains(key) && !written.1.header().is_erasure() {
                *written = (self.step, Record::ERASED);
            }
        }
    }

    async fn restart(&mut self, rig: Rig) -> Rig {
        self.snapshots.clear();
        let status = rig.db.status();
        assert_eq!((&status.failures, &status.damage), (&vec![], &vec![]));
        assert!(rig.tree.status().iter().all(|actor| actor.crashes == 0));
        let (how, time) = (self.rng.random_range(0..3), rig.db.latest_time());
        let rig = match how {
            0 => rig.reopen().await,
            1 => {
                self.disk = self.disk.process_killed();
                rig.reopen_on(&self.disk).await.unwrap()
            }
            _ => {
                rig.db.sync(deadline()).await.unwrap();
                self.disk = self.disk.power_cut();
                rig.reopen_on(&self.disk).await.unwrap()
            }
        };
        self.reached.insert(["shutdown", "kill", "power cut"][how]);
        assert_eq!(rig.db.latest_time(), time);
        rig
    }

    async fn operate(&mut self, rig: Rig) -> Rig {
        match self.rng.random_range(0..1000) {
            0..500 => self.write(&rig).await,
            500..820 => self.get(&rig),
            820..930 => self.scan(&rig),
            930..950 if self.snapshots.len() < 4 => {
                self.snapshots.push((rig.db.snapshot(), self.step, self.model.clone()));
            }
            930..975 if !self.snapshots.is_empty() => {
                self.snapshots.remove(self.rng.random_range(0..self.snapshots.len()));
            }
            975..985 => {
                if let Some((cursor, mut expected)) = self.paused.take() {
                    expected.reverse();
                    assert_eq!(drain(cursor).unwrap(), expected);
                }
            }
            985..992 => rig.flush().await,
            992..996 => self.erase_range(&rig).await,
            996 => rig.compact().await,
            997.. => return self.restart(rig).await,
            _ => {}
        }
        if self.step.is_multiple_of(16) && rig.db.status().levels.iter().any(|l| l.level == 5) {
            self.reached.insert("a middle level");
        }
        rig
    }
}

/// Runs `steps` operations under each configuration, and returns the rare cases that were reached.
async fn run(seed: u64, steps: u64) -> BTreeSet<&'static str> {
    let mut reached = BTreeSet::new();
    for index in 0..4 {
        println!("CLEWDB_TEST_SEED={seed}, configuration {index}");
        let (disk, rng) = (SimulatedDisk::new(seed), SmallRng::seed_from_u64(seed));
        let mut rig = Rig::open(configurations(&disk)[index].clone()).await;
        let (model, snapshots) = (Model::new(), Vec::new());
        let mut run = Run { rng, step: 0, disk, model, snapshots, paused: None, reached };
        while run.step < steps {
            run.step += 1;
            rig = run.operate(rig).await;
        }
        let keys = run.model.keys().filter(|place| place.0 == Keys);
        let all = keys.filter_map(|place| Some((place.1.clone(), visible(&run.model, place)?)));
        assert_eq!(rig.scan().unwrap(), Vec::from_iter(all));
        rig.close().await;
        reached = run.reached;
    }
    reached
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_engine_agrees_with_a_btree_map() {
    let reached = run(1, 4_000).await;
    for case in
        ["commit", "conflict", "stale write", "shutdown", "kill", "power cut", "a middle level"]
    {
        assert!(reached.contains(case), "{case} was never reached");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "runs a million operations, or CLEWDB_TEST_OPERATIONS"]
async fn the_engine_agrees_with_a_btree_map_for_long() {
    const STEPS: u64 = 25_000;
    let first = setting("CLEWDB_TEST_SEED").unwrap_or_else(|| rand::random::<u32>().into());
    let seeds = setting("CLEWDB_TEST_OPERATIONS").unwrap_or(1_000_000).div_ceil(4 * STEPS);
    for seed in first..first + seeds {
        run(seed, STEPS).await;
    }
    println!("{} operations", seeds * 4 * STEPS);
}
