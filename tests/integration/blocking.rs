//! Programs without tokio, embedded and remote.

use clewdb::{
    Batch, Blocking, BlockingClient, BlockingNode, Database, Document, Error, ErrorKind, Filter,
    Node, Query, Schema,
};
use futures_util::FutureExt;

use crate::processes::on_one_and_on_three;

fn use_from_threads(handles: [&Blocking<Database>; 3]) {
    std::thread::scope(|threads| {
        for db in handles {
            threads.spawn(move || {
                let notes =
                    db.create_collection_if_absent("notes", Schema::new().text("text")).unwrap();
                for _ in 0..10 {
                    let id =
                        db.update_json("id", |id: Option<u64>| Ok(id.unwrap_or(0) + 1)).unwrap();
                    db.transact(|tx| {
                        let count = tx.get_json_for_update("count")?.unwrap_or(0) + 1;
                        tx.upsert(&notes, Document::new(id).field("text", format!("note{id}")));
                        tx.put_json("count", &count)
                    })
                    .unwrap();
                }
            });
        }
    });
    let [a, b, c] = handles;
    let (notes, before) = (b.collection("notes"), c.snapshot().unwrap());
    assert_eq!((a.get_json("count"), notes.count()), (Ok(Some(30)), Ok(30)));
    assert_eq!(notes.search(Query::new().text("note7")).unwrap()[0].id, 7.into());
    let listed = notes.documents().matching(Filter::has_id([2, 3, 4])).limit(2);
    assert_eq!(Vec::from_iter(listed.map(|found| found.unwrap().id)), [2.into(), 3.into()]);

    let mut late = c.serializable_transaction().unwrap();
    assert_eq!(late.get("count").unwrap().unwrap(), "30");
    late.put("k", "v");
    a.write_atomic(Batch::new().put("count", "0").delete_document(&notes, 7)).unwrap();
    assert_eq!(late.commit().unwrap_err().kind(), ErrorKind::Conflict);
    assert!(before.get_document(&notes, 7).unwrap().is_some());
    let keys = b.scan_range(..).reverse().map(|entry| entry.unwrap().key);
    assert_eq!(Vec::from_iter(keys), ["id", "count"]);
    assert!(a.run(async |db| db.admin().status().await).unwrap().epoch > 0);
}

#[test]
fn an_embedded_node_serves_threads_and_frees_its_directory() {
    let root = tempfile::tempdir().unwrap();
    let node = BlockingNode::open(root.path()).unwrap();
    use_from_threads([&node; 3]);
    assert_eq!(BlockingNode::open(root.path()).unwrap_err().kind(), ErrorKind::Unavailable);
    node.shutdown().unwrap();
    assert_eq!(node.get("id").unwrap_err().kind(), ErrorKind::Unavailable);

    // Dropping one is a crash, after which the directory is free too.
    BlockingNode::open(root.path()).unwrap().put("k", "v").unwrap();
    assert_eq!(BlockingNode::open(root.path()).unwrap().get("k").unwrap().unwrap(), "v");
}

#[test]
fn clients_serve_threads() {
    on_one_and_on_three(|servers| {
        let clients = servers.map(|it| BlockingClient::connect(&it.addr, &it.token).unwrap());
        use_from_threads(clients.each_ref().map(|client| &**client));
        clients.into_iter().try_for_each(BlockingClient::close).unwrap();
    });
}

#[test]
fn the_wrong_kind_of_handle_gives_an_error_and_no_panic() {
    let assert_invalid = |error: Error, cause: &str| {
        assert!(error.kind() == ErrorKind::Invalid && error.message().contains(cause), "{error:?}");
    };
    let (root, runtime) = (tempfile::tempdir().unwrap(), tokio::runtime::Runtime::new().unwrap());
    assert_invalid(Node::open(root.path()).now_or_never().unwrap().unwrap_err(), "BlockingNode");
    let node = runtime.block_on(Node::open(root.path().join("a"))).unwrap();
    assert_invalid(node.put("k", "v").now_or_never().unwrap().unwrap_err(), "BlockingNode");

    let blocking = BlockingNode::open(root.path().join("b")).unwrap();
    runtime.block_on(async move {
        assert_invalid(BlockingNode::open(root.path()).unwrap_err(), "inside a tokio runtime");
        assert_invalid(blocking.put("k", "v").unwrap_err(), "inside a tokio runtime");
        let mut scan = blocking.scan_range(..);
        assert_invalid(scan.next().unwrap().unwrap_err(), "inside a tokio runtime");
        assert!(scan.next().is_none());
        drop((scan, blocking));
        node.shutdown().await.unwrap();
    });
}
