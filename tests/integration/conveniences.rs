//! What a Rust program would otherwise write by hand.

use std::sync::Arc;
use std::time::Duration;

use clewdb::{
    Batch, Config, Database, Document, Error, ErrorKind, FieldKind, Metric, Node, Patch, Query,
    Scan, Schema,
};
use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};

use crate::keys::keys_of;
use crate::rings::everywhere;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Ticket {
    title: String,
    votes: u32,
}

#[track_caller]
fn assert_fails<T: std::fmt::Debug>(outcome: Result<T, Error>, kind: ErrorKind, cause: &str) {
    let error = outcome.unwrap_err();
    assert!(error.kind() == kind && error.message().contains(cause), "{error:?}");
}

#[tokio::test]
async fn a_programs_own_types_are_values_and_payloads() {
    everywhere(async |[a, b, c]| {
        let ticket = Ticket { title: "Charged twice".into(), votes: 1 };
        a.put_json("t", &ticket).await.unwrap();
        assert_eq!(b.get_json("t").await, Ok(Some(ticket.clone())));
        assert_eq!(b.get_json::<Ticket>("none").await, Ok(None));
        assert_eq!(c.snapshot().await.unwrap().get_json("t").await, Ok(Some(ticket.clone())));
        assert_fails(b.get_json::<u64>("t").await, ErrorKind::Invalid, "the key \"t\"");
        assert_fails(b.update_json("t", |_| Ok(1)).await, ErrorKind::Invalid, "the key \"t\"");

        let tickets = a.create_collection("tickets", Schema::new().text("title")).await.unwrap();
        let voted = c.transact(async |tx| {
            let ticket = Ticket { votes: 2, ..tx.get_json_for_update("t").await?.unwrap() };
            tx.put_json("t", &ticket)?;
            tx.upsert(&tickets, Document::from_serde(7, &ticket)?);
            Ok::<_, Error>(ticket)
        });
        let voted = Ok(voted.await.unwrap());
        assert_eq!(a.scan_range(..).into_vec().await.unwrap()[0].value_as(), voted);
        assert_eq!(tickets.get(7).await.unwrap().unwrap().payload_as(), voted);
        assert_eq!(
            tickets.search(Query::new().text("twice")).await.unwrap()[0].payload_as(),
            voted
        );
    })
    .await;
    assert_fails(Document::from_serde(1, &[1]), ErrorKind::Invalid, "a JSON object");
    assert_fails(Document::new(1).payload_as::<Ticket>(), ErrorKind::Invalid, "field `title`");
}

#[tokio::test]
async fn an_update_may_fail_with_an_error_of_the_programs_own() {
    everywhere(async |[a, b, _]| {
        a.put("k", "v").await.unwrap();
        let refuse = |_| Err::<Option<String>, Box<dyn std::error::Error>>("taken".into());
        assert_eq!(b.try_update("k", refuse).await.unwrap_err().to_string(), "taken");
        assert_eq!(a.get("k").await.unwrap().unwrap(), "v");
    })
    .await;
}

#[tokio::test]
async fn ids_and_vectors_are_borrowed() {
    everywhere(async |[a, ..]| {
        let points =
            a.create_collection("points", Schema::new().vector(2, Metric::L2)).await.unwrap();
        let (names, numbers, near) = (vec!["p".to_owned()], vec![7], vec![1.0, 0.0]);
        points.upsert([Document::new(&names[0]).vector(&near), Document::new(7)]).await.unwrap();
        points.update(7, Patch::new().vector(&near)).await.unwrap();
        assert_eq!(points.search(Query::new().vector(&near)).await.unwrap().len(), 2);
        points.delete(&names).await.unwrap();
        assert_eq!(points.get_many(&numbers).await, Ok(vec![Some(Document::new(7).vector(near))]));
        assert_eq!(points.count().await, Ok(1));
    })
    .await;
}

#[tokio::test]
async fn a_batch_is_filled_in_a_loop_and_scanned_by_bounds() {
    everywhere(async |[a, b, _]| {
        let mut batch = Batch::new();
        for key in ["a", "b", "gone"] {
            batch.push_put(key, "v");
        }
        batch.extend([("c", "v")]);
        batch.push_put_with_ttl("d", "v", Duration::from_secs(3600));
        batch.push_delete("gone");
        batch.append(Batch::new().check("a", None).put("e", "v"));
        a.write_atomic(batch).await.unwrap();

        let keys = async |scan: Scan| keys_of(scan).await.concat();
        assert_eq!(keys(b.scan_range("b".."d")).await, "bc");
        assert_eq!(keys(b.scan_range("b"..="d").reverse()).await, "dcb");
        assert_eq!(keys(b.scan(("d"..).into())).await, "de");
        assert_eq!(keys(b.snapshot().await.unwrap().scan_range(.."b")).await, "a");
        assert_eq!(keys(b.transaction().await.unwrap().scan_range(..=b"b")).await, "ab");
        // 0.1.0's `scan` fixes the type of its argument, and a program may rely on that.
        assert_eq!(keys(Database::scan(b, Default::default())).await, "abcde");
    })
    .await;
}

#[tokio::test]
async fn programs_that_start_together_create_one_collection() {
    everywhere(async |handles| {
        let schema = Schema::new().vector(2, Metric::Dot).text("title");
        let starts = handles.iter().chain(handles).zip(0..).map(async |(db, id)| {
            let papers = db.create_collection_if_absent("papers", schema.clone()).await?;
            papers.upsert([Document::new(id)]).await
        });
        try_join_all(starts).await.unwrap();
        let again = async |schema| handles[1].create_collection_if_absent("papers", schema).await;
        assert_eq!(again(Schema::new()).await.unwrap().count().await, Ok(6));
        for (other, part) in [
            (Schema::new().vector(3, Metric::Dot), "the default vector"),
            (Schema::new().text("body"), "the default text index"),
            (schema.index("year", FieldKind::Integer), "the index \"year\""),
        ] {
            assert_fails(again(other).await, ErrorKind::Conflict, part);
        }
    })
    .await;
}

#[tokio::test]
async fn a_shared_node_is_stopped_and_frees_its_directory_and_its_ports() {
    let root = tempfile::tempdir().unwrap();
    let config = Config::new(root.path()).listen("127.0.0.1:0").set("http", "127.0.0.1:0");
    let shared = Arc::new(Node::start(config.clone()).await.unwrap());
    let same = config.listen(shared.addr().unwrap()).set("http", shared.http_addr().unwrap());
    shared.put("k", "v").await.unwrap();
    let other = Arc::clone(&shared);
    let other = tokio::spawn(async move { other.stop().await });
    assert_eq!(shared.stop().await, Ok(()));

    let reopened = Node::start(same).await.unwrap();
    assert_eq!(reopened.get("k").await.unwrap().unwrap(), "v");
    assert_eq!(other.await.unwrap(), Ok(()));
    assert_fails(shared.put("k", "late").await, ErrorKind::Unavailable, "shut down");
}
