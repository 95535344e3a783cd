//! Versions, writes on a condition, and changes of expiry.

use std::time::Duration;

use clewdb::{Batch, Condition, Document, Error, ErrorKind, Patch, Query, RecordVersion, Schema};
use futures_util::future::join_all;

use crate::rings::{eventually, everywhere};

const HOUR: Duration = Duration::from_secs(3600);

/// The place of the check that failed, and the version that its record has.
#[track_caller]
fn refusal<T: std::fmt::Debug>(outcome: Result<T, Error>) -> (usize, Option<RecordVersion>) {
    let error = outcome.unwrap_err();
    let failed = error.failed_condition().unwrap_or_else(|| panic!("{error:?}"));
    let said = failed.current.map_or("absent".into(), |version| version.to_string());
    assert!(error.kind() == ErrorKind::Conflict && error.message().contains(&said), "{error:?}");
    (failed.check, failed.current)
}

#[tokio::test]
async fn a_key_is_written_only_on_its_condition() {
    everywhere(async |[a, b, c]| {
        assert_eq!(refusal(a.put_if("k", "0", Condition::Present).await), (0, None));
        let first = a.put_if("k", "1", None).await.unwrap();
        assert_eq!(refusal(b.put_if("k", "0", Condition::Absent).await), (0, Some(first)));
        let found = c.get_many_versioned(["other", "k"]).await.unwrap();
        let [None, Some(found)] = &found[..] else { panic!("{found:?}") };
        assert!(found.value == "1" && found.version == first && found.expires_at_ms.is_none());

        // The same value, written plainly, is still another version.
        b.put("k", "1").await.unwrap();
        let second = c.get_versioned("k").await.unwrap().unwrap().version;
        assert_eq!(refusal(a.put_if("k", "0", first).await), (0, Some(second)));
        let third = a.put_if("k", "3", second).await.unwrap();
        assert_eq!(refusal(b.delete_if("k", second).await), (0, Some(third)));
        assert_eq!(
            c.snapshot().await.unwrap().get_versioned("k").await,
            b.get_versioned("k").await
        );
        b.delete_if("k", third).await.unwrap();
        assert_eq!(refusal(c.put_if("k", "0", third).await), (0, None));
        c.put_if("k", "4", Condition::Absent).await.unwrap();
        assert_eq!(a.get("k").await.unwrap().unwrap(), "4");
    })
    .await;
}

#[tokio::test]
async fn exactly_one_of_many_rivals_creates_a_key() {
    everywhere(async |handles| {
        for key in ["a", "b", "c", "d", "e"] {
            let rivals = handles.iter().cycle().zip(0..12u8);
            let outcomes = join_all(rivals.map(|(db, n)| db.put_if(key, [n], None))).await;
            let stored = handles[0].get_versioned(key).await.unwrap().unwrap();
            for (n, outcome) in (0..).zip(outcomes) {
                match stored.value[0] == n {
                    true => assert_eq!(outcome, Ok(stored.version)),
                    false => assert_eq!(refusal(outcome), (0, Some(stored.version))),
                }
            }
        }
    })
    .await;
}

#[tokio::test]
async fn a_document_is_written_only_on_its_condition() {
    everywhere(async |handles| {
        handles[0].create_collection("notes", Schema::new().text("text")).await.unwrap();
        let [a, b, c] = handles.each_ref().map(|db| db.collection("notes"));
        let note = |text| Document::new("n").field("text", text);
        let first = a.upsert_if(note("draft"), Condition::Absent).await.unwrap();
        assert_eq!(refusal(b.upsert_if(note("rival"), None).await), (0, Some(first)));
        let found = c.get_versioned("n").await.unwrap().unwrap();
        assert_eq!((found.value, found.version), (note("draft"), first));

        b.update("n", Patch::new().set("seen", true)).await.unwrap();
        let second = c.get_versioned("n").await.unwrap().unwrap().version;
        assert_eq!(refusal(a.delete_if("n", first).await), (0, Some(second)));
        let third = a.upsert_if(note("final"), second).await.unwrap();
        assert_eq!(c.search(Query::new().text("final")).await.unwrap().len(), 1);
        b.delete_if("n", third).await.unwrap();
        assert_eq!((c.get_versioned("n").await, c.count().await), (Ok(None), Ok(0)));
    })
    .await;
}

#[tokio::test]
async fn a_batch_applies_whole_if_all_its_checks_hold() {
    everywhere(async |[a, b, c]| {
        let notes = a.create_collection("notes", Schema::new()).await.unwrap();
        let key = a.put_if("k", "1", None).await.unwrap();
        let note = notes.upsert_if(Document::new(1), None).await.unwrap();
        let writes = Batch::new().put("new", "1").delete("k");
        let writes = writes.upsert(&notes, Document::new(2)).delete_document(&notes, 1);
        let checked = |on_note: Condition| {
            writes.clone().check("k", key).check("new", None).check_document(&notes, 1, on_note)
        };
        let state = async || {
            let documents = c.collection("notes").get_many([1, 2]).await.unwrap();
            let keys = c.get_many(["k", "new"]).await.unwrap();
            [keys[0].is_some(), documents[0].is_some(), keys[1].is_some(), documents[1].is_some()]
        };

        assert_eq!(refusal(b.write_atomic(checked(Condition::Absent)).await), (2, Some(note)));
        for (batch, named) in [(checked(note.into()), "`check`"), (writes.clone(), "`upsert`")] {
            let error = b.write_many(batch).await.unwrap_err();
            assert!(
                error.kind() == ErrorKind::Invalid && error.message().contains(named),
                "{error}"
            );
        }
        assert_eq!(state().await, [true, true, false, false]);
        b.write_atomic(checked(note.into())).await.unwrap();
        assert_eq!(state().await, [false, false, true, true]);
        assert_eq!(refusal(a.write_atomic(Batch::new().check("k", key)).await), (0, None));
    })
    .await;
}

#[tokio::test]
async fn an_expiry_is_read_kept_by_update_extended_and_taken_away() {
    everywhere(async |[a, b, c]| {
        let expiry = async || c.get_versioned("k").await.unwrap().unwrap().expires_at_ms;
        a.put_with_ttl_if("k", "1", HOUR, None).await.unwrap();
        let first = expiry().await.unwrap();
        assert_eq!(b.update("k", |_| Ok(Some("2"))).await, Ok(Some("2")));
        assert_eq!(expiry().await, Some(first));
        assert_eq!(b.set_ttl("k", Some(3 * HOUR)).await, Ok(true));
        assert_eq!((expiry().await.unwrap() - first) / 3_600_000, 2);
        assert_eq!(a.set_ttl("k", None).await, Ok(true));
        assert_eq!((expiry().await, c.get("k").await), (None, Ok(Some("2".into()))));
        assert_eq!(
            a.set_ttl("none", Some(Duration::ZERO)).await.unwrap_err().kind(),
            ErrorKind::Invalid
        );

        assert_eq!(a.set_ttl("k", Some(Duration::from_millis(1))).await, Ok(true));
        eventually("it expires", async || c.get("k").await == Ok(None)).await;
        assert_eq!(b.set_ttl("k", Some(HOUR)).await, Ok(false));
        assert_eq!(b.update("k", |old| Ok(old.is_none().then_some("3"))).await, Ok(Some("3")));
        assert_eq!(expiry().await, None);
        assert_eq!(b.update("k", |_| Ok(None::<String>)).await, Ok(None));
        assert_eq!(c.get("k").await, Ok(None));
    })
    .await;
}

#[tokio::test]
async fn extending_an_expiry_loses_no_concurrent_write() {
    everywhere(async |[a, b, c]| {
        a.put("n", "0").await.unwrap();
        let counting = async {
            for _ in 0..30 {
                b.update_json("n", |n: Option<u64>| Ok(n.unwrap() + 1)).await.unwrap();
            }
        };
        let extending = async {
            for _ in 0..30 {
                assert_eq!(c.set_ttl("n", Some(HOUR)).await, Ok(true));
            }
        };
        tokio::join!(counting, extending);
        let found = a.get_versioned("n").await.unwrap().unwrap();
        assert!(found.value == "30" && found.expires_at_ms.is_some(), "{found:?}");
    })
    .await;
}
