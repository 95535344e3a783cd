//! Snapshots, atomic batches and transactions, embedded and over QUIC.

use clewdb::{Batch, ErrorKind, Range, limits};

use crate::keys::keys_of;
use crate::rings::{Ring, embedded_and_remote, eventually};

#[tokio::test]
async fn a_snapshot_and_an_open_scan_ignore_later_writes() {
    embedded_and_remote(async |db| {
        db.put_many((0..500).map(|n| (format!("k{n:03}"), "old"))).await.unwrap();
        let snapshot = db.snapshot().await.unwrap();
        let mut scan = db.scan(Range::all());
        scan.next().await.unwrap().unwrap();

        db.write_atomic(Batch::new().put("k499", "new").delete("k498")).await.unwrap();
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
async fn the_first_committer_wins_also_after_a_flush_and_a_compaction() {
    embedded_and_remote(async |db| {
        db.put_many([("written", "0"), ("locked", "0"), ("read", "0")]).await.unwrap();
        for (rival, conflicts) in [("written", true), ("locked", true), ("read", false)] {
            let mut tx = db.transaction().await.unwrap();
            tx.get("read").await.unwrap();
            tx.get_for_update("locked").await.unwrap();
            tx.put("written", "mine");
            tx.put("marker", rival);
            db.delete(rival).await.unwrap();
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
    embedded_and_remote(async |db| {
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
    embedded_and_remote(async |db| {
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
async fn a_ring_of_several_nodes_refuses_what_only_one_can_promise() {
    let mut ring = Ring::of(1).await;
    let mut begun_alone = ring.node(0).transaction().await.unwrap();
    begun_alone.put("a", "1");
    ring.grow().await;

    let db = ring.client().await;
    let refusals = [
        begun_alone.commit().await.unwrap_err(),
        db.snapshot().await.unwrap_err(),
        db.transaction().await.unwrap_err(),
        db.write_atomic(Batch::new().put("a", "1").put("b", "2")).await.unwrap_err(),
    ];
    assert_eq!(refusals.map(|error| error.kind()), [ErrorKind::Unsupported; 4]);
    assert_eq!(db.get("a").await.unwrap(), None);
}
