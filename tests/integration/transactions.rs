//! Snapshots, atomic batches and transactions, on one node and on a ring.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use clewdb::{Batch, Document, ErrorKind, Metric, Query, Range, Schema, limits};

use crate::keys::keys_of;
use crate::rings::{Ring, embedded_and_remote, eventually, everywhere};

#[tokio::test]
async fn a_snapshot_and_its_open_scan_ignore_later_writes() {
    everywhere(async |[db, other, _]| {
        db.put_many((0..500).map(|n| (format!("k{n:03}"), "old"))).await.unwrap();
        let snapshot = db.snapshot().await.unwrap();
        let mut scan = snapshot.scan(Range::all());
        scan.next().await.unwrap().unwrap();

        other.write_atomic(Batch::new().put("k499", "new").delete("k498")).await.unwrap();
        db.admin().compact().await.unwrap();

        assert_eq!(snapshot.get("k499").await.unwrap().unwrap(), "old");
        assert_eq!(keys_of(snapshot.scan(Range::all())).await.len(), 500);
        let rest = scan.into_vec().await.unwrap();
        assert!(rest.len() == 499 && rest.iter().all(|entry| entry.value == "old"));
        assert_eq!(db.get_many(["k498", "k499"]).await.unwrap(), [None, Some("new".into())]);
    })
    .await;
}

#[tokio::test]
async fn an_open_scan_of_a_lone_node_ignores_later_writes() {
    embedded_and_remote(async |db| {
        db.put_many((0..500).map(|n| (format!("k{n:03}"), "old"))).await.unwrap();
        let mut scan = db.scan(Range::all());
        scan.next().await.unwrap().unwrap();

        db.write_atomic(Batch::new().put("k499", "new").delete("k498")).await.unwrap();
        db.admin().compact().await.unwrap();

        let rest = scan.into_vec().await.unwrap();
        assert!(rest.len() == 499 && rest.iter().all(|entry| entry.value == "old"));
    })
    .await;
}

#[tokio::test]
async fn the_first_committer_wins_also_after_a_flush_and_a_compaction() {
    everywhere(async |[db, other, _]| {
        db.put_many([("written", "0"), ("locked", "0"), ("read", "0")]).await.unwrap();
        for (rival, conflicts) in [("written", true), ("locked", true), ("read", false)] {
            let mut tx = db.transaction().await.unwrap();
            tx.get("read").await.unwrap();
            tx.get_for_update("locked").await.unwrap();
            tx.put("written", "mine");
            tx.put("marker", rival);
            other.delete(rival).await.unwrap();
            db.admin().compact().await.unwrap();

            let outcome = tx.commit().await.map_err(|error| error.kind());
            assert_eq!(outcome, if conflicts { Err(ErrorKind::Conflict) } else { Ok(()) });
            assert_eq!(db.get("marker").await.unwrap().is_none(), conflicts);
        }
    })
    .await;
}

#[tokio::test]
async fn a_scan_inside_a_transaction_merges_its_own_writes_within_the_bounds() {
    everywhere(async |[_, db, _]| {
        let key = |n: u32| format!("k{n:04}");
        db.put_many((0..2000).step_by(2).map(|n| (key(n), "stored"))).await.unwrap();
        let mut tx = db.transaction().await.unwrap();
        (0..2000).step_by(3).for_each(|n| tx.put(key(n), "mine"));
        (0..2000).step_by(5).for_each(|n| tx.delete(key(n)));

        let live = |n: &u32| (n.is_multiple_of(2) || n.is_multiple_of(3)) && !n.is_multiple_of(5);
        let mut expected: Vec<_> = (3..1998).filter(live).map(key).collect();
        let range = Range::all().starting_at(key(3)).before(key(1998));
        assert_eq!(keys_of(tx.scan(range.clone())).await, expected);
        expected.reverse();
        assert_eq!(keys_of(tx.scan(range).reverse()).await, expected);
        assert_eq!(tx.scan(Range::prefix(key(6))).into_vec().await.unwrap()[0].value, "mine");
        assert_eq!(db.get(key(3)).await.unwrap(), None);
    })
    .await;
}

#[tokio::test]
async fn a_transaction_past_a_limit_applies_nothing() {
    everywhere(async |[_, db, _]| {
        let mut tx = db.transaction().await.unwrap();
        tx.put("small", "v");
        (0..4u8).for_each(|n| tx.put([n], vec![0; limits::VALUE_BYTES]));
        let error = tx.commit().await.unwrap_err();
        assert!(
            error.kind() == ErrorKind::Invalid && error.message().contains("64 MiB"),
            "{error}"
        );
        assert_eq!(db.get("small").await.unwrap(), None);
    })
    .await;
}

#[tokio::test]
async fn a_client_that_goes_quiet_does_not_pin_its_snapshot() {
    let ring = Ring::with(1, &[("snapshot-idle", "300ms")]).await;
    let open = || async { ring.node(0).admin().storage().await.unwrap().snapshots };
    let (client, before) = (ring.client().await, open().await);
    let (remote, embedded) =
        (client.snapshot().await.unwrap(), ring.node(0).snapshot().await.unwrap());

    eventually("the snapshot is released", || async { open().await == before + 1 }).await;
    assert_eq!(remote.get("k").await.unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(embedded.get("k").await, Ok(None));
}

#[tokio::test]
async fn a_transaction_begun_on_a_lone_node_commits_rightly_or_conflicts_once_the_ring_has_grown() {
    let mut ring = Ring::of(1).await;
    let (mut unrivalled, mut rivalled) =
        (ring.node(0).transaction().await.unwrap(), ring.node(0).transaction().await.unwrap());
    unrivalled.put("a", "1");
    rivalled.put("b", "stale");
    ring.grow().await;
    ring.node(1).put("b", "newer").await.unwrap();

    assert_eq!(rivalled.commit().await.unwrap_err().kind(), ErrorKind::Conflict);
    let outcome = unrivalled.commit().await.map_err(|error| error.kind());
    assert!(matches!(outcome, Ok(()) | Err(ErrorKind::Conflict)), "{outcome:?}");
    let stored = ring.node(1).get_many(["a", "b"]).await.unwrap();
    assert_eq!(stored, [outcome.ok().map(|()| "1".into()), Some("newer".into())]);
}

#[tokio::test]
async fn keys_and_documents_commit_together_and_are_searchable_on_return() {
    everywhere(async |[a, b, c]| {
        let notes = a.create_collection("notes", Schema::new().text("text")).await.unwrap();
        let note = |id, text| Document::new(id).field("text", text);
        notes.upsert([note(1, "old")]).await.unwrap();
        let before = c.snapshot().await.unwrap();

        let mut tx = b.transaction().await.unwrap();
        tx.put("latest", "2");
        tx.upsert(&notes, note(2, "gossip"));
        tx.delete_document(&notes, 1);
        assert_eq!(tx.get_document(&notes, 1).await, Ok(None));
        assert_eq!(tx.get_document(&notes, 2).await, Ok(Some(note(2, "gossip"))));
        assert_eq!(notes.get(2).await, Ok(None));
        tx.commit().await.unwrap();

        for db in [c, a, b] {
            let hits =
                db.collection("notes").search(Query::new().text("old gossip")).await.unwrap();
            assert_eq!(Vec::from_iter(hits.into_iter().map(|hit| hit.id)), [2.into()]);
            assert_eq!(db.get("latest").await.unwrap().unwrap(), "2");
        }
        assert_eq!(before.get_document(&notes, 1).await, Ok(Some(note(1, "old"))));
        assert_eq!(before.get_document(&notes, 2).await, Ok(None));
        assert_eq!(before.get_versioned("latest").await, Ok(None));
    })
    .await;
}

#[tokio::test]
async fn a_document_that_is_refused_or_has_changed_takes_the_keys_with_it() {
    everywhere(async |[a, b, c]| {
        let notes =
            a.create_collection("notes", Schema::new().vector(2, Metric::Dot)).await.unwrap();
        for (collection, vector, kind, cause) in [
            ("notes", &[1.0][..], ErrorKind::Invalid, "1 dimensions"),
            ("notes", &[f32::NAN, 1.0], ErrorKind::Invalid, "NaN"),
            ("nowhere", &[1.0, 1.0], ErrorKind::NotFound, "nowhere"),
        ] {
            let calls = AtomicUsize::new(0);
            let outcome = b.transact(async |tx| {
                calls.fetch_add(1, SeqCst);
                tx.upsert(&b.collection(collection), Document::new(1).vector(vector));
                tx.put_json("marker", &1)
            });
            let error = outcome.await.unwrap_err();
            assert!(error.kind() == kind && error.message().contains(cause), "{error:?}");
            assert_eq!(calls.into_inner(), 1);
        }

        let (mut reader, mut writer) =
            (b.transaction().await.unwrap(), b.transaction().await.unwrap());
        assert_eq!(reader.get_document_for_update(&notes, 1).await, Ok(None));
        writer.upsert(&notes, Document::new(1));
        c.collection("notes").upsert([Document::new(1).field("by", "rival")]).await.unwrap();
        for mut tx in [reader, writer] {
            tx.put("marker", "1");
            assert_eq!(tx.commit().await.unwrap_err().kind(), ErrorKind::Conflict);
        }
        assert_eq!(c.get("marker").await, Ok(None));
    })
    .await;
}

#[tokio::test]
async fn transact_begins_again_when_its_snapshot_is_lost() {
    let ring = Ring::with(1, &[("snapshot-idle", "1s")]).await;
    let open = || async { ring.node(0).admin().storage().await.unwrap().snapshots };
    let (client, before, calls) = (ring.client().await, open().await, AtomicUsize::new(0));
    let outcome = client.transact(async |tx| {
        // The first attempt loses it before a read, and the second before its commit.
        let attempt = calls.fetch_add(1, SeqCst);
        if attempt < 2 {
            eventually("the snapshot is released", || async { open().await == before }).await;
        }
        if attempt == 0 {
            tx.get("k").await?;
        }
        tx.put_json("k", &attempt)
    });
    assert_eq!(outcome.await, Ok(()));
    assert_eq!(client.get_json("k").await, Ok(Some(2)));
}
