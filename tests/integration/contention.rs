//! `update` and `transact` when many callers want the same keys.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use clewdb::{Database, Range, Result};
use futures_util::future::{join_all, try_join_all};

use crate::rings::everywhere;

async fn increment(db: &Database, calls: &AtomicUsize) -> u64 {
    let next = |old: Option<u64>| {
        calls.fetch_add(1, SeqCst);
        Ok(old.unwrap_or(0) + 1)
    };
    db.update_json("n", next).await.unwrap()
}

/// Its closure borrows, as most do, and it is still spawned.
async fn increment_in_a_transaction(db: &Database, key: &str, calls: &AtomicUsize) -> u64 {
    let outcome = db.transact(async |tx| {
        calls.fetch_add(1, SeqCst);
        let next = tx.get_json(key).await?.unwrap_or(0) + 1;
        tx.put_json(key, &next).map(|()| next)
    });
    outcome.await.unwrap()
}

/// Spawns `tasks` that each increment `times`, checks that no count came twice, and gives the
/// number of closure calls.
async fn count_up(handles: &[Database], tasks: usize, times: usize, transacts: bool) -> usize {
    let calls = Arc::new(AtomicUsize::new(0));
    let spawned = handles.iter().cycle().take(tasks).map(|db| {
        let (db, calls) = (db.clone(), Arc::clone(&calls));
        tokio::spawn(async move {
            let mut counts = Vec::new();
            for _ in 0..times {
                counts.push(match transacts {
                    true => increment_in_a_transaction(&db, "n", &calls).await,
                    false => increment(&db, &calls).await,
                });
            }
            counts
        })
    });
    let mut counts = try_join_all(spawned).await.unwrap().concat();
    counts.sort_unstable();
    assert_eq!(counts, Vec::from_iter(1..=(tasks * times) as u64));
    assert_eq!(handles[0].get_json("n").await, Ok(Some(tasks * times)));
    println!("{calls:?} calls for {} increments", tasks * times);
    calls.load(SeqCst)
}

#[tokio::test(flavor = "multi_thread")]
async fn increments_through_three_nodes_give_distinct_ids() {
    everywhere(async |handles| _ = count_up(handles, 6, 50, false).await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn transactions_through_three_nodes_give_distinct_ids() {
    everywhere(async |handles| _ = count_up(handles, 6, 50, true).await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn updates_through_one_handle_queue_and_never_retry() {
    everywhere(async |handles| assert_eq!(count_up(&handles[1..2], 32, 20, false).await, 640))
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn transactions_through_one_handle_take_turns() {
    everywhere(async |handles| assert!(count_up(&handles[1..2], 32, 20, true).await < 3 * 640))
        .await;
}

/// Runs `patient` to its end while eight callers of `busy` never pause.
async fn beside(busy: impl AsyncFn(usize), patient: impl Future<Output = ()>) {
    let is_done = AtomicBool::new(false);
    let rivals = join_all((0..8).map(async |rival| {
        while !is_done.load(SeqCst) {
            busy(rival).await;
        }
    }));
    tokio::join!(rivals, async {
        patient.await;
        is_done.store(true, SeqCst);
    });
}

#[tokio::test]
async fn a_handle_that_never_pauses_does_not_starve_another() {
    everywhere(async |[_, busy, patient]| {
        let (calls, done) = (AtomicUsize::new(0), AtomicUsize::new(0));
        let count = async |db| {
            increment(db, &calls).await;
            done.fetch_add(1, SeqCst);
        };
        beside(async |_| count(busy).await, async {
            for _ in 0..5 {
                count(patient).await;
            }
        })
        .await;
        assert_eq!(busy.get_json("n").await, Ok(Some(done.into_inner())));
    })
    .await;
}

#[tokio::test]
async fn a_transaction_that_reads_what_all_the_others_write_gets_its_turn() {
    everywhere(async |[_, db, _]| {
        let (calls, audits) = (AtomicUsize::new(0), AtomicUsize::new(0));
        let busy = async |rival| {
            increment_in_a_transaction(db, &format!("n{rival}"), &calls).await;
        };
        let audit = db.transact_serializable(async |tx| -> Result<()> {
            audits.fetch_add(1, SeqCst);
            let mut total = 0;
            for entry in tx.scan(Range::prefix("n")).into_vec().await? {
                total += tx.get_json::<u64>(entry.key).await?.unwrap();
            }
            tx.put_json("total", &total)
        });
        beside(busy, async { audit.await.unwrap() }).await;
        assert!(audits.load(SeqCst) <= 5, "{audits:?} attempts");
    })
    .await;
}
