//! Which requests batches and transactions become.

use futures_util::FutureExt;

use super::node;
use crate::commit::Item;
use crate::peer::ProtocolVersion;
use crate::request::Request;
use crate::{Batch, Client, ErrorKind, Range, wire};

#[tokio::test(start_paused = true)]
async fn what_the_first_release_could_do_is_still_sent_in_its_forms() {
    let (node, db) = node([]);
    db.write_atomic(Batch::new().put("a", "1").delete("b")).await.unwrap();
    let body = async |tx: &mut crate::Transaction| {
        tx.get("a").await?;
        tx.get_for_update("b").await?;
        tx.scan(Range::all()).into_vec().await?;
        tx.put("c", "1");
        crate::Result::<()>::Ok(())
    };
    db.transact(body).await.unwrap();
    assert!(matches!(node.last_request(), Request::Commit { reads, .. } if reads == ["b"]));
    for request in &node.0.lock().requests {
        wire::encode(ProtocolVersion::V1, request).unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_serializable_commit_checks_each_get_and_each_scan_as_far_as_it_read() {
    let (node, db) = node([]);
    let tx = db.serializable_transaction().await.unwrap();
    tx.get("k").await.unwrap();
    tx.get_document(&db.collection("c"), 7).await.unwrap();
    tx.scan_range("0"..).next().await.unwrap().unwrap();
    tx.scan_range(.."z").reverse().limit(1).into_vec().await.unwrap();
    // These two reach their ends, and touch.
    tx.scan_range("b1".."c").into_vec().await.unwrap();
    tx.scan_range("c".."c9").limit(5).into_vec().await.unwrap();
    // These read nothing.
    tx.scan_range(..).limit(0).into_vec().await.unwrap();
    drop(tx.scan_range(..));
    tx.commit().await.unwrap();

    let Request::Atomic(commit) = node.last_request() else { panic!() };
    let checked: Vec<_> = commit.checks.into_iter().map(|check| check.item).collect();
    assert_eq!(checked, [Item::Key("k".into()), Item::Document("c".into(), 7.into())]);
    assert_eq!(commit.ranges, [Range::from("0"..="a"), ("b1".."c9").into(), ("e".."z").into()]);
}

#[test]
fn without_a_runtime_a_call_fails_and_names_the_blocking_handles() {
    let (_, db) = node([]);
    for error in [
        db.put("k", "v").now_or_never().unwrap().unwrap_err(),
        db.set_ttl("k", None).now_or_never().unwrap().unwrap_err(),
        db.transact(async |tx| tx.get("k").await).now_or_never().unwrap().unwrap_err(),
        Client::connect("127.0.0.1:0", "none").now_or_never().unwrap().unwrap_err(),
    ] {
        assert!(error.kind() == ErrorKind::Invalid && error.message().contains("BlockingNode"));
    }
}
