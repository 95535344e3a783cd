use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use futures_util::future::join_all;

use super::mock::{Cluster, eventually, soon};
use super::overload::RawClient;
use crate::ErrorKind::{Invalid, NotFound, OutcomeUnknown, Unavailable};
use crate::admin::{AdminRequest, Role};
use crate::net::link::{Link, NoService, OnSilence};
use crate::peer::{Class, ProtocolVersion};
use crate::request::{Options, Request};
use crate::{Batch, Client, Error, limits};

#[tokio::test]
async fn values_from_empty_to_the_limit_make_the_round_trip() {
    let node = Cluster::new().add().await;
    let db = node.client().await;
    for size in [0, 100, 70_000, limits::VALUE_BYTES] {
        let value = vec![7; size];
        db.put("key", &value).await.unwrap();
        assert!(db.get("key").await.unwrap().unwrap() == value);
    }
    db.clone().close().await;
    assert_eq!(db.get("key").await.unwrap_err().kind(), Invalid);
}

#[tokio::test]
async fn an_unreachable_node_is_named_and_a_later_address_is_used() {
    let node = Cluster::new().add().await;
    let deaf = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let (deaf, token) = (deaf.local_addr().unwrap(), node.token(Role::Read));
    let error = Client::connect(deaf, &token).await.unwrap_err();
    assert!(error.kind() == Unavailable && error.message().contains(&deaf.to_string()));
    let by_name = format!("localhost:{}", node.transport.local_addr().port());
    let db = tokio::spawn(Client::connect([deaf.to_string(), by_name], token));
    assert_eq!(db.await.unwrap().unwrap().get("key").await, Ok(None));
}

#[tokio::test]
async fn a_request_that_panics_the_node_fails_alone() {
    let node = Cluster::new().add().await;
    let db = node.client().await;
    let snapshot = db.snapshot().await.unwrap();
    assert!(db.get("panic").await.unwrap_err().message().contains("panic"));
    assert_eq!(snapshot.get("key").await, Ok(None));
}

#[tokio::test]
async fn a_lone_node_is_not_sent_a_write_again_whose_outcome_is_unknown() {
    let cluster = Cluster::new();
    let node = cluster.add().await;
    let db = node.client().await;
    cluster.faults.lock().extend([
        (Error::overloaded("busy"), false),
        (Error::unavailable("restarting"), false),
        (Error::outcome_unknown("who knows"), true),
    ]);
    assert_eq!(db.put("key", "1").await.unwrap_err().kind(), OutcomeUnknown);
    assert_eq!(*cluster.writes.lock(), [None]);

    node.engine.gate.send_replace(false);
    let restart = async {
        eventually("the write arrives", async || cluster.writes.lock().len() == 2).await;
        node.kill().await.start().await
    };
    let (outcome, _node) = tokio::join!(db.put("key", "2"), restart);
    assert_eq!(outcome.unwrap_err().kind(), OutcomeUnknown);
    assert_eq!(db.get("key").await.unwrap().unwrap(), "2");
    assert_eq!(cluster.writes.lock().len(), 2);
}

#[tokio::test]
async fn a_repeated_write_keeps_its_stamp_and_a_later_refusal_does_not_hide_the_doubt() {
    let cluster = Cluster::new();
    let nodes = [cluster.add().await, cluster.add().await];
    let db = nodes[0].client().await;
    let unknown = (Error::outcome_unknown("who knows"), true);
    cluster.faults.lock().push_back(unknown.clone());
    db.put("key", "1").await.unwrap();
    let writes = cluster.writes.lock().clone();
    assert!(writes.len() == 2 && writes[0].is_some() && writes[0] == writes[1], "{writes:?}");
    assert!(nodes.iter().all(|node| node.engine.entered.load(SeqCst) == 1));

    cluster.faults.lock().extend([unknown, (Error::invalid("too old"), false)]);
    let error = db.put("key", "2").await.unwrap_err();
    assert!(error.kind() == OutcomeUnknown && error.message().contains("too old"), "{error:?}");
}

#[tokio::test]
async fn writes_keep_their_order_as_a_ring_forms_and_through_a_clock_that_is_behind() {
    let cluster = Cluster::new();
    let a = cluster.add().await;
    let db = a.client().await;
    let overwrite = async |value: &'static str| {
        db.put("key", value).await.unwrap();
        assert_eq!(db.get("key").await.unwrap().unwrap(), value);
    };
    a.engine.skew_ms.store(10_000, SeqCst);
    overwrite("stamped by the lone node").await;
    a.engine.skew_ms.store(0, SeqCst);
    let b = cluster.add().await;
    b.engine.skew_ms.store(-5_000, SeqCst);
    overwrite("stamped by the client").await;
    assert!(matches!(cluster.writes.lock()[..], [None, Some(_)]));
    a.stop().await;
    overwrite("through a learned node that is behind").await;
    db.write_atomic(Batch::new().put("key", "stamped by that node")).await.unwrap();
    assert_eq!(db.get("key").await.unwrap().unwrap(), "stamped by that node");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn restarting_three_nodes_in_turn_under_load_shows_a_client_no_error() {
    let cluster = Cluster::new();
    let nodes = [cluster.add().await, cluster.add().await, cluster.add().await];
    let db = nodes[0].client().await;
    let (done, rounds) = (AtomicBool::new(false), AtomicUsize::new(0));
    let load = join_all((0..16u8).map(async |key| {
        while !done.load(SeqCst) {
            let value = rounds.fetch_add(1, SeqCst).to_string();
            db.put([key], &value).await.unwrap();
            assert_eq!(db.get([key]).await.unwrap().unwrap(), value);
        }
    }));
    let progress = async || {
        let goal = rounds.load(SeqCst) + 100;
        eventually("the load goes on", async || rounds.load(SeqCst) > goal).await;
    };
    let restarts = async {
        let mut nodes = std::collections::VecDeque::from(nodes);
        for turn in 0..6 {
            progress().await;
            let node = nodes.pop_front().unwrap();
            assert!(node.engine.entered.load(SeqCst) > 0, "the client was using this node");
            let stopped = if turn % 2 == 0 { node.stop().await } else { node.kill().await };
            if turn != 5 {
                progress().await;
            }
            nodes.push_back(stopped.start().await);
        }
        progress().await;
        done.store(true, SeqCst);
        nodes
    };
    tokio::join!(load, restarts);
}

#[tokio::test]
async fn a_stopping_node_finishes_the_writes_that_it_has() {
    let node = Cluster::new().add().await;
    let (db, engine) = (node.client().await, node.engine.clone());
    let snapshot = db.snapshot().await.unwrap();
    engine.gate.send_replace(false);
    let stop = async {
        engine.wait_for_requests(2).await;
        let stopping = tokio::spawn(node.stop());
        let probe = snapshot.clone();
        eventually("the client hears of it", async || {
            let get = futures_util::FutureExt::now_or_never(probe.get("key"));
            get.is_some_and(|outcome| outcome.is_err())
        })
        .await;
        engine.gate.send_replace(true);
        stopping.await.unwrap();
    };
    assert_eq!(tokio::join!(db.put("key", "1"), stop).0, Ok(()));
}

#[tokio::test]
async fn a_snapshot_is_released_by_drop_and_by_the_end_of_its_connection() {
    let node = Cluster::new().add().await;
    let db = node.client().await;
    let released = async || node.engine.snapshots.lock().is_empty();
    let snapshot = db.snapshot().await.unwrap();
    assert_eq!(snapshot.get("key").await, Ok(None));
    drop(snapshot);
    eventually("dropping releases it", released).await;

    let other = node.client().await;
    let _held = other.snapshot().await.unwrap();
    other.close().await;
    eventually("closing releases it", released).await;

    let old = db.snapshot().await.unwrap();
    let _node = node.kill().await.start().await;
    let new = db.snapshot().await.unwrap();
    assert_eq!(old.get("key").await.unwrap_err().kind(), NotFound);
    drop(old);
    assert_eq!(new.get("key").await, Ok(None), "the node gave both the same id");
}

#[tokio::test]
async fn local_admin_requests_stay_on_the_first_node() {
    let cluster = Cluster::new();
    let (a, b) = (cluster.add().await, cluster.add().await);
    let db = a.client().await;
    let answerer = async |request| db.admin().ask::<u64>(request).await;
    let a = a.stop().await;
    assert_eq!(answerer(AdminRequest::ClusterStatus).await, Ok(b.engine.id.0));
    assert_eq!(answerer(AdminRequest::Actors).await.unwrap_err().kind(), Unavailable);
    let a = a.start().await;
    assert_eq!(answerer(AdminRequest::Actors).await, Ok(a.engine.id.0));
}

#[tokio::test]
async fn a_dropped_client_frees_its_connection() {
    let node = Cluster::new().add().await;
    let slots = || node.transport.0.client_slots.available_permits();
    let (free, db) = (slots(), node.client().await);
    assert_eq!(slots(), free - 1);
    drop(db);
    eventually("the slot is free", async || slots() == free).await;
}

#[tokio::test]
async fn requests_of_many_tasks_and_their_replies_share_packets() {
    let node = Cluster::new().add().await;
    let RawClient(connection) = RawClient::connect(&node).await;
    let link = Link::outbound(connection.clone(), ProtocolVersion::NEWEST);
    tokio::spawn(link.run(NoService, &tokio_util::task::TaskTracker::new()));
    let body = crate::wire::encode_topology_request().unwrap();
    let callers = (0..64).map(|_| {
        let (link, body) = (link.clone(), body.clone());
        tokio::spawn(async move {
            for _ in 0..50 {
                let call = link.submit(Class::Quorum, body.clone(), soon(), OnSilence::Wait);
                call.await.unwrap().reply().await.unwrap();
            }
        })
    });
    futures_util::future::try_join_all(callers).await.unwrap();
    let stats = connection.stats();
    let frames = (stats.frame_tx.stream, stats.frame_rx.stream);
    assert!(frames.0.max(frames.1) < 64 * 50 / 8, "{frames:?} packets for 3,200 requests");
}

#[test]
fn a_connection_survives_a_node_that_stalls_for_seconds() {
    let runtime = || {
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap()
    };
    let (server, cluster) = (runtime(), Cluster::new());
    let node = server.block_on(cluster.add());
    runtime().block_on(async {
        let db = node.client().await;
        let snapshot = db.snapshot().await.unwrap();
        let (stalled, has_stalled) = tokio::sync::oneshot::channel();
        server.spawn(async {
            stalled.send(()).unwrap();
            // Long enough to count as silent, and well short of the idle timeout.
            std::thread::sleep(std::time::Duration::from_millis(3_500));
        });
        has_stalled.await.unwrap();
        let outcomes = tokio::join!(db.put("key", "1"), db.get("other"), snapshot.get("other"));
        assert_eq!(outcomes, (Ok(()), Ok(None), Ok(None)));
    });
}

#[tokio::test]
async fn a_requests_future_stays_small_enough_for_the_allocators_fast_path() {
    let node = Cluster::new().add().await;
    let db = node.client().await;
    let call = db.backend().call(Request::OpenSnapshot, Options::default());
    assert!(size_of_val(&*call) <= 1000, "it takes {} bytes", size_of_val(&*call));
}
