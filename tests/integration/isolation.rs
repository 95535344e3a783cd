//! What snapshot isolation allows and a serializable transaction refuses.

use clewdb::{Batch, Database, Document, ErrorKind, Range, Result, Schema, Transaction};

use crate::keys::keys_of;
use crate::rings::everywhere;

async fn begin(db: &Database, is_serializable: bool) -> Transaction {
    let begun =
        if is_serializable { db.serializable_transaction().await } else { db.transaction().await };
    begun.unwrap()
}

async fn commits(tx: Transaction) -> bool {
    tx.commit().await.inspect_err(|error| assert_eq!(error.kind(), ErrorKind::Conflict)).is_ok()
}

#[tokio::test]
async fn write_skew_is_refused_only_when_serializable() {
    everywhere(async |[a, b, c]| {
        for is_serializable in [false, true] {
            a.put_many([("ada", "on call"), ("grace", "on call")]).await.unwrap();
            let (mut ada, mut grace) =
                (begin(b, is_serializable).await, begin(c, is_serializable).await);
            assert!(ada.get("grace").await.unwrap().is_some());
            assert!(grace.get("ada").await.unwrap().is_some());
            ada.delete("ada");
            grace.delete("grace");
            assert_eq!([commits(ada).await, commits(grace).await], [true, !is_serializable]);
            assert_eq!(a.get("grace").await.unwrap().is_some(), is_serializable);
        }
    })
    .await;
}

#[tokio::test]
async fn a_phantom_is_refused_only_when_serializable() {
    everywhere(async |[a, b, c]| {
        for is_serializable in [false, true] {
            let room = format!("room/{is_serializable}/");
            let mut bookings = Vec::new();
            for (db, guest) in [(b, "ada"), (c, "grace")] {
                let mut tx = begin(db, is_serializable).await;
                assert!(tx.scan(Range::prefix(&room)).next().await.is_none());
                tx.put(format!("{room}{guest}"), "booked");
                bookings.push(tx);
            }
            for (tx, expected) in bookings.into_iter().zip([true, !is_serializable]) {
                assert_eq!(commits(tx).await, expected);
            }
            let guests = keys_of(a.scan(Range::prefix(&room))).await.len();
            assert_eq!(guests, if is_serializable { 1 } else { 2 });
        }
    })
    .await;
}

#[tokio::test]
async fn a_scan_is_checked_as_far_as_it_read_also_when_nothing_is_written() {
    everywhere(async |[a, b, _]| {
        for (round, (reverse, rival, conflicts)) in [
            (false, "0", true),
            (false, "3", true),
            (false, "4", true),
            (false, "5", false),
            (true, "9", true),
            (true, "4", true),
            (true, "3", false),
        ]
        .into_iter()
        .enumerate()
        {
            let key = |rest| format!("{round}/{rest}");
            a.put_many(["2", "4", "6"].map(|rest| (key(rest), "v"))).await.unwrap();
            let tx = begin(b, true).await;
            let scan = tx.scan(Range::prefix(key("")));
            let mut scan = if reverse { scan.reverse() } else { scan };
            scan.next().await.unwrap().unwrap();
            assert_eq!(scan.next().await.unwrap().unwrap().key, key("4"));
            let change = if rival == "4" {
                Batch::new().delete(key(rival))
            } else {
                Batch::new().put(key(rival), "v")
            };
            a.write_many(change).await.unwrap();
            assert_eq!(commits(tx).await, !conflicts, "{rival} in round {round}");
        }
    })
    .await;
}

#[tokio::test]
async fn a_read_of_a_document_or_of_an_absent_key_is_checked_only_when_serializable() {
    everywhere(async |[a, b, _]| {
        let notes = a.create_collection("notes", Schema::new()).await.unwrap();
        for is_serializable in [false, true] {
            let (key, of_key) = (is_serializable.to_string(), begin(b, is_serializable).await);
            let of_document = begin(b, is_serializable).await;
            assert_eq!(of_key.get(&key).await, Ok(None));
            assert_eq!(of_document.get_document(&notes, &key).await, Ok(None));
            a.put(&key, "v").await.unwrap();
            notes.upsert([Document::new(&key)]).await.unwrap();
            assert_eq!([commits(of_key).await, commits(of_document).await], [!is_serializable; 2]);
        }
    })
    .await;
}

#[tokio::test]
async fn a_snapshot_is_repeatable_and_has_whole_transfers_only() {
    everywhere(async |[a, b, c]| {
        a.put_many((0..4).map(|account| (account.to_string(), "100"))).await.unwrap();
        let transfers = async |db: &Database, step: usize| {
            for n in 0..25 {
                let moved = db.transact(async |tx| -> Result<()> {
                    for (account, change) in [(n % 4, -7), ((n + step) % 4, 7)] {
                        let balance: i64 = tx.get_json(account.to_string()).await?.unwrap();
                        tx.put_json(account.to_string(), &(balance + change))?;
                    }
                    Ok(())
                });
                moved.await.unwrap();
            }
        };
        let audits = async {
            let mut seen = Vec::new();
            for _ in 0..25 {
                let snapshot = c.snapshot().await.unwrap();
                let entries = snapshot.scan_range(..).into_vec().await.unwrap();
                let total: i64 = entries.iter().map(|entry| entry.value_as::<i64>().unwrap()).sum();
                assert_eq!(total, 400, "{entries:?}");
                seen.push((snapshot, entries));
            }
            seen
        };
        let ((), (), seen) = tokio::join!(transfers(a, 1), transfers(b, 2), audits);
        for (snapshot, entries) in seen {
            let again = snapshot.get_many(entries.iter().map(|entry| &entry.key)).await.unwrap();
            assert_eq!(again, Vec::from_iter(entries.into_iter().map(|entry| Some(entry.value))));
        }
    })
    .await;
}
