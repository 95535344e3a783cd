//! When `update` and `transact` try again, and how the callers of one handle queue.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use super::{LATENCY, node};
use crate::request::Request;
use crate::{Database, Error, ErrorKind, Result};

fn fault(kind: ErrorKind) -> Option<Error> {
    Some(Error::new(kind, "on cue"))
}

async fn increment(db: &Database) -> Result<u64> {
    db.update_json("n", |old: Option<u64>| Ok(old.unwrap_or(0) + 1)).await
}

/// The outcome of a transaction that reads and writes, and how often its body ran.
async fn transact(faults: &[Option<ErrorKind>]) -> (Result<(), String>, usize) {
    struct Own(String);

    impl From<Error> for Own {
        fn from(error: Error) -> Self {
            Self(format!("{:?}", error.kind()))
        }
    }

    let (db, calls) = (node(faults.iter().map(|kind| kind.and_then(fault))).1, AtomicUsize::new(0));
    let outcome = db.transact(async |tx| {
        calls.fetch_add(1, SeqCst);
        tx.get("k").await?;
        tx.put("k", "v");
        Ok::<_, Own>(())
    });
    (outcome.await.map_err(|own| own.0), calls.into_inner())
}

#[tokio::test(start_paused = true)]
async fn transact_repeats_only_what_was_not_applied_and_may_succeed() {
    use ErrorKind::*;
    // The requests are the snapshot, the get and the commit. After `NotFound` comes a probe.
    for (faults, outcome, calls) in [
        (&[Some(Unavailable), Some(Overloaded)][..], Ok(()), 1),
        (&[None, Some(Unavailable)], Ok(()), 2),
        (&[None, Some(NotFound), Some(NotFound)], Ok(()), 2),
        (&[None, None, Some(Conflict)], Ok(()), 2),
        (&[None, None, Some(Overloaded)], Ok(()), 2),
        (&[None, None, Some(NotFound), Some(NotFound)], Ok(()), 2),
        (&[None, Some(NotFound)], Err("NotFound"), 1),
        (&[None, None, Some(NotFound)], Err("NotFound"), 1),
        (&[None, Some(Unauthorized)], Err("Unauthorized"), 1),
        (&[None, None, Some(OutcomeUnknown)], Err("OutcomeUnknown"), 1),
        (&[Some(Unsupported)], Err("Unsupported"), 0),
    ] {
        assert_eq!(transact(faults).await, (outcome.map_err(String::from), calls), "{faults:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_closures_own_error_is_final_whatever_its_kind() {
    for kind in [ErrorKind::Conflict, ErrorKind::Unavailable, ErrorKind::NotFound] {
        let ((node, db), own) = (node([]), Error::new(kind, "mine"));
        assert_eq!(
            db.update("k", |_| Err::<Option<String>, _>(own.clone())).await,
            Err(own.clone())
        );
        let outcome = db.transact(async |tx| {
            tx.put("k", "v");
            Err::<(), _>(own.clone())
        });
        assert_eq!(outcome.await, Err(own));
        assert_eq!(node.count(|_| true), 2, "one read and one snapshot");
    }
}

#[tokio::test(start_paused = true)]
async fn update_repeats_until_its_timeout_and_never_after_an_unknown_outcome() {
    let (_, db) = node([fault(ErrorKind::Unavailable), None, fault(ErrorKind::Overloaded)]);
    assert_eq!(increment(&db).await, Ok(1));

    let (unsure, db) = node([None, fault(ErrorKind::OutcomeUnknown)]);
    assert_eq!(increment(&db).await.unwrap_err().kind(), ErrorKind::OutcomeUnknown);
    assert_eq!(unsure.count(|_| true), 2);

    let ((down, db), start) = (node(vec![fault(ErrorKind::Unavailable); 1000]), Instant::now());
    let error = increment(&db.with_timeout(Duration::from_secs(1))).await.unwrap_err();
    assert!(error.is_retryable() && error.message().contains("gave up after 1s"), "{error}");
    assert!((900..=1010).contains(&start.elapsed().as_millis()), "{:?}", start.elapsed());
    assert!(down.count(|_| true) < 30, "it backs off");
}

#[tokio::test(start_paused = true)]
async fn updates_go_in_the_order_of_arrival_and_mostly_without_a_read() {
    let (node, db) = node([]);
    let clones = vec![db.with_timeout(Duration::from_secs(9)); 24];
    let counts = join_all(clones.iter().map(increment)).await;
    assert_eq!(counts, Vec::from_iter((1..=24).map(Ok)));
    assert_eq!(node.count(Request::is_commit), 24);
    assert_eq!(node.count(Request::is_read), 3);
    assert_eq!(db.contention.queues(), 0);
}

#[tokio::test(start_paused = true)]
async fn an_update_is_never_shown_a_value_that_was_replaced_before_it_began() {
    let (node, db) = node([]);
    let late = async {
        // The first update has been applied, and its answer is on the way.
        sleep(LATENCY * 3 / 2).await;
        node.0.lock().set(Some("7".into()));
        db.update("n", |old| Err::<Option<String>, _>(Error::invalid(format!("{old:?}")))).await
    };
    let (first, late) = tokio::join!(increment(&db), late);
    assert_eq!((first, late.unwrap_err().message()), (Ok(1), r#"Some(b"7")"#));
}

#[tokio::test(start_paused = true)]
async fn waiters_that_give_up_or_are_dropped_leave_nothing_behind() {
    let (_, db) = node([]);
    let hasty = db.with_timeout(LATENCY);
    let (holder, dropped, refused, last) = tokio::join!(
        biased;
        timeout(LATENCY * 3 / 2, increment(&db)),
        timeout(LATENCY, increment(&db)),
        increment(&hasty),
        increment(&db),
    );
    assert!(holder.is_err() && dropped.is_err());
    assert_eq!(refused.unwrap_err().kind(), ErrorKind::Overloaded);
    assert_eq!(last, Ok(2), "the dropped holder's write had been applied");
    assert_eq!(db.contention.queues(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_transaction_that_runs_alone_may_itself_run_another() {
    let lost = [None, fault(ErrorKind::Conflict)];
    let ((_, db), calls) = (node(lost.into_iter().cycle().take(6)), AtomicUsize::new(0));
    let start = Instant::now();
    let outcome = db.transact(async |tx| {
        tx.put("outer", "1");
        if calls.fetch_add(1, SeqCst) < 3 {
            return Ok(());
        }
        db.transact(async |inner| inner.put_json("inner", &1)).await
    });
    assert_eq!(outcome.await, Ok(()));
    assert_eq!((calls.into_inner(), start.elapsed().as_secs()), (4, 1));
    assert_eq!(db.contention.queues(), 0);
}
