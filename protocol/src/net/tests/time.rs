//! The time that clients and nodes tell each other.

use std::sync::atomic::Ordering::SeqCst;

use super::memory::Nodes;
use super::mock::soon;
use crate::admin::{AdminRequest, Role};
use crate::net::{Service, Session, SessionId};
use crate::peer::ProtocolVersion;
use crate::request::Request;
use crate::version::{HybridTime, UnixMillis};
use crate::wire::{self, Header, NodeMessage};
use crate::{Batch, Client, Error, ErrorKind};

const V1: ProtocolVersion = ProtocolVersion::V1;
const V2: ProtocolVersion = ProtocolVersion::V2;
const HOUR_MS: i64 = 3_600_000;

/// Has the last node, whose clock is 20 s fast, stamp a value, and reads it with `reader`.
async fn read_fast_value(nodes: &std::sync::Arc<Nodes>, reader: &Client) {
    nodes.engines.last().unwrap().skew_ms.store(20_000, SeqCst);
    nodes.client(nodes.engines.len()).await.put("key", "fast").await.unwrap();
    assert_eq!(reader.get("key").await.unwrap().unwrap(), "fast");
}

/// Makes the next write fail once, which moves its client to the next node.
fn fail_over(nodes: &Nodes) {
    nodes.cluster.faults.lock().push_back((Error::unavailable("not here"), false));
}

#[tokio::test(start_paused = true)]
async fn a_write_beats_the_value_from_a_fast_node_that_its_client_has_read() {
    // Version 1 has no time on its replies, which shows what the time is for.
    for (version, at_once, left) in [(V2, false, "new"), (V2, true, "new"), (V1, false, "fast")] {
        let nodes = Nodes::speaking(&[version, V2]);
        nodes.engines[0].gets_at_once.store(at_once, SeqCst);
        let db = nodes.client(1).await;
        read_fast_value(&nodes, &db).await;
        db.put("key", "new").await.unwrap();
        assert_eq!(db.get("key").await.unwrap().unwrap(), left);
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_beats_what_was_read_also_when_another_node_of_either_version_stamps_it() {
    for version in [V1, V2] {
        let nodes = Nodes::speaking(&[V2, version, V2]);
        let db = nodes.client(1).await;
        read_fast_value(&nodes, &db).await;
        fail_over(&nodes);
        db.write_atomic(Batch::new().put("key", "new")).await.unwrap();
        assert_eq!(nodes.engines[1].entered.load(SeqCst), 1);
        assert_eq!(db.get("key").await.unwrap().unwrap(), "new");
    }
}

#[tokio::test(start_paused = true)]
async fn a_clock_that_jumps_ahead_and_back_fails_no_write_and_hides_no_read() {
    for versions in [&[V2][..], &[V2, V2]] {
        let nodes = Nodes::speaking(versions);
        let db = nodes.client(1).await;
        read_fast_value(&nodes, &db).await;
        nodes.engines[0].skew_ms.store(HOUR_MS, SeqCst);
        db.get("key").await.unwrap();
        nodes.engines[0].skew_ms.store(0, SeqCst);
        db.put("key", "new").await.unwrap();
        assert_eq!(db.get("key").await.unwrap().unwrap(), "new");
    }
}

#[tokio::test(start_paused = true)]
async fn a_time_far_ahead_from_a_node_that_the_client_has_left_is_ignored() {
    let nodes = Nodes::speaking(&[V2, V1]);
    let db = nodes.client(1).await;
    fail_over(&nodes);
    db.put("key", "1").await.unwrap();
    nodes.engines[0].skew_ms.store(HOUR_MS, SeqCst);
    assert_eq!(db.admin().ask::<u64>(AdminRequest::Actors).await, Ok(1));
    db.put("key", "2").await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_write_that_cannot_follow_its_clients_last_one_is_refused() {
    let nodes = Nodes::speaking(&[V2, V2]);
    nodes.engines[0].skew_ms.store(HOUR_MS, SeqCst);
    let db = nodes.client(1).await;
    db.put("key", "1").await.unwrap();
    fail_over(&nodes);
    let error = db.put("key", "2").await.unwrap_err();
    assert!(error.kind() == ErrorKind::Invalid && error.message().contains("ahead"), "{error:?}");
}

#[tokio::test]
async fn a_read_moves_the_nodes_clock_only_within_the_bound_and_for_a_client_that_may_write() {
    for (role, lead_ms, moves) in
        [(Role::Write, 20_000, true), (Role::Read, 20_000, false), (Role::Write, 3_600_000, false)]
    {
        let engine = Nodes::speaking(&[V2]).engines[0].clone();
        let after = HybridTime::at(UnixMillis(UnixMillis::now().0 + lead_ms));
        let get = Request::Get { key: "key".into(), snapshot: None };
        let body = wire::encode_request(V2, &Header { after, ..Header::default() }, &get).unwrap();
        let authorize = |needed| if needed <= role { Ok(()) } else { Err(Error::unauthorized("")) };
        let session = Session::open(engine.clone(), SessionId(1), V2);
        session.respond(body, soon(), authorize).await.result.unwrap();
        assert_eq!(engine.time().unwrap() >= after, moves);
    }
}

#[tokio::test]
async fn a_read_tells_the_time_only_to_a_client_that_may_lack_it() {
    let ago = |ms: i64| HybridTime::at(UnixMillis(UnixMillis::now().0.saturating_add_signed(-ms)));
    for (after, is_told) in [(ago(9_000), true), (ago(1_000), false), (ago(-HOUR_MS), true)] {
        let engine = Nodes::speaking(&[V2]).engines[0].clone();
        engine.observe(ago(5_000)).unwrap();
        let get = Request::Get { key: "key".into(), snapshot: None };
        let body = wire::encode_request(V2, &Header { after, ..Header::default() }, &get).unwrap();
        let reply = Session::open(engine, SessionId(1), V2).answer(body, soon()).await.unwrap();
        let Ok(NodeMessage::Read { time, .. }) = wire::decode(V2, &reply) else { panic!() };
        assert_eq!(time.is_some(), is_told);
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_beats_what_was_read_through_a_node_that_distrusts_its_clock() {
    let nodes = Nodes::speaking(&[V2, V2]);
    let db = nodes.client(1).await;
    nodes.engines[0].distrusts_clock.store(true, SeqCst);
    read_fast_value(&nodes, &db).await;
    db.put("key", "new").await.unwrap();
    assert_eq!(db.get("key").await.unwrap().unwrap(), "new");
}
