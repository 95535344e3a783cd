//! Actors that are killed or panic, with transfers between accounts under way.

use std::sync::atomic::AtomicBool;

use clewdb_protocol::admin::ActorState;
use parking_lot::Mutex;

use super::*;
use crate::supervision::Fault;

const ACCOUNTS: usize = 24;
const OPENING_BALANCE: i64 = 100;
const ACTORS: [&str; 5] = [
    "storage/manifest",
    "storage/memtable-writer",
    "storage/flush-worker",
    "storage/compactor",
    "storage",
];

fn balance(record: &Record) -> i64 {
    i64::from_le_bytes(record.value.as_ref().unwrap()[..].try_into().unwrap())
}

fn total(snapshot: &Snapshot, reverse: bool) -> i64 {
    let accounts = drain(snapshot.cursor(Keys, &Range::prefix("key:"), reverse)).unwrap();
    assert_eq!(accounts.len(), ACCOUNTS);
    accounts.iter().map(|(_, record)| balance(record)).sum()
}

/// Makes transfers until told to stop, and returns the receipts of those that were acknowledged.
async fn teller(db: Storage, id: u64, stop: Arc<AtomicBool>) -> Vec<String> {
    let (mut rng, mut receipts) = (SmallRng::seed_from_u64(id), Vec::new());
    for attempt in (0..).take_while(|_| !stop.load(SeqCst)) {
        let (since, from) = (db.snapshot(), rng.random_range(0..ACCOUNTS));
        let (to, amount) =
            ((from + rng.random_range(1..ACCOUNTS)) % ACCOUNTS, rng.random_range(1..20));
        let mut writes = Vec::from([(from, -amount), (to, amount)].map(|(account, change)| {
            let old = since.get(Keys, key(account).as_bytes()).unwrap().unwrap();
            put(key(account), (balance(&old) + change).to_le_bytes())
        }));
        let keys = writes.iter().map(|write| (Keys, write.key.clone())).collect();
        let receipt = format!("receipt:{id}:{attempt}");
        writes.push(put(&receipt, ""));
        tokio::task::yield_now().await;

        let durability = if rng.random() { Durability::Synced } else { Durability::Buffered };
        match db.write(writes, Condition::unchanged(since, keys), durability, deadline()).await {
            Ok(_) => receipts.push(receipt),
            Err(error) if error.kind() == ErrorKind::OutcomeUnknown => {}
            Err(error) => {
                assert_eq!(error.kind(), ErrorKind::Conflict, "{error}");
                assert_eq!(db.get(Keys, receipt.as_bytes()).unwrap(), None);
            }
        }
    }
    receipts
}

#[derive(Default)]
struct Ledger(Mutex<Vec<u64>>);

impl Observer for Ledger {
    fn committed(&self, changes: &[Change]) {
        self.0.lock().extend(changes.iter().map(|change| change.seq.0));
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn transfers_keep_their_total_through_compactions_kills_and_panics() {
    let (disk, expected) = (SimulatedDisk::new(1), ACCOUNTS as i64 * OPENING_BALANCE);
    let rig = Rig::open(tiny(&disk)).await;
    rig.write((0..ACCOUNTS).map(|account| put(key(account), OPENING_BALANCE.to_le_bytes()))).await;
    let (ledger, stop) = (Arc::new(Ledger::default()), Arc::new(AtomicBool::new(false)));
    let opening = rig.db.observe(ledger.clone());
    let tellers = [1, 2, 3, 4].map(|id| tokio::spawn(teller(rig.db.clone(), id, stop.clone())));

    let restarts = |path: &str| {
        let actors = rig.tree.status();
        let all_up = actors.iter().all(|actor| actor.state == ActorState::Running);
        actors.iter().find(|actor| all_up && actor.path == path).map(|actor| actor.restarts)
    };
    for round in 0..setting("CLEWDB_TEST_ROUNDS").unwrap_or(6) {
        for path in ACTORS {
            let (before, held, compactions) =
                (restarts(path), rig.db.snapshot(), rig.db.status().compactions);
            rig.tree.inject(path, if round % 2 == 0 { Fault::Kill } else { Fault::Panic }).unwrap();
            until("the actor is back and has compacted", || {
                assert_eq!(total(&rig.db.snapshot(), round % 2 == 0), expected);
                restarts(path) > before && rig.db.status().compactions > compactions + 1
            })
            .await;
            assert_eq!(total(&held, false), expected);
            until("every actor is up", || restarts(path).is_some()).await;
        }
    }
    stop.store(true, SeqCst);
    let mut receipts = Vec::new();
    for teller in tellers {
        receipts.extend(teller.await.unwrap());
    }
    rig.db.sync(deadline()).await.unwrap();
    assert_eq!(*ledger.0.lock(), Vec::from_iter(opening.seq().0 + 1..=rig.db.seq().0));
    let first = opening.get(Keys, key(0).as_bytes()).unwrap().unwrap();
    assert_eq!(balance(&first), OPENING_BALANCE);

    // No orphaned job has left a table behind.
    let listed = || rig.db.status().levels.iter().map(|level| level.tables).sum::<u64>();
    until("only live tables are left", || files(&disk, ".sst").len() as u64 == listed()).await;
    assert!(rig.tree.status().iter().all(|actor| actor.crashes == 0));
    let rig = rig.reopen_on(&disk.power_cut()).await.unwrap();
    assert_eq!(total(&rig.db.snapshot(), false), expected);
    assert!(receipts.len() > 100 && receipts.iter().all(|receipt| rig.value(receipt).is_some()));
}

#[tokio::test]
async fn a_flush_whose_actor_was_killed_never_commits() {
    for path in ["storage/flush-worker", "storage/manifest"] {
        let disk = SimulatedDisk::new(1);
        let rig = Rig::open(large(&disk)).await;
        rig.write([put("key", "value")]).await;
        disk.stall(Some(SyncPoint::Table));
        let interfere = async {
            until("a flush is in its sync", || files(&disk, ".sst.tmp").len() == 1).await;
            rig.tree.inject(path, Fault::Kill).unwrap();
            until("its successor is too", || files(&disk, ".sst.tmp").len() == 2).await;
            assert_eq!(rig.value("key").unwrap(), "value");
            disk.stall(None);
        };
        tokio::join!(rig.flush(), interfere);
        assert_eq!(rig.stored_records(), 1);
        rig.close().await;
        assert_eq!(files(&disk, ".sst"), [Path::new(DIR).join("00000002.sst")]);
    }
}
