use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::mock::{Cluster, eventually};
use super::overload::RawClient;
use crate::ErrorKind::{Invalid, Unauthorized};
use crate::admin::{AdminRequest, Role};
use crate::net::greeting::{Caller, Incarnation};
use crate::peer::NodeId;
use crate::request::Request;
use crate::{Client, Result, limits};

#[track_caller]
pub fn assert_refused<T>(outcome: Result<T>, reason: &str) {
    let error = outcome.err().expect("it should be refused");
    assert!(error.kind() == Unauthorized && error.message().contains(reason), "{error:?}");
}

#[tokio::test]
async fn a_wrong_token_is_refused_with_the_reason() {
    let (node, other) = (Cluster::new().add().await, Cluster::new().add().await);
    let good = node.token(Role::Admin);
    for (token, reason) in [
        ("hunter2", "not a usable token"),
        (&good[..good.len() - 4], "cut short"),
        (&other.token(Role::Admin), "another cluster"),
    ] {
        assert_refused(Client::connect(node.addr(), token).await, reason);
    }
}

#[tokio::test]
async fn each_role_does_only_what_it_may() {
    let node = Cluster::new().add().await;
    for role in [Role::Read, Role::Write, Role::Admin] {
        let db = Client::connect(node.addr(), node.token(role)).await.unwrap();
        let outcomes = [
            (Role::Read, db.get("key").await.map(drop)),
            (Role::Write, db.put("key", "value").await),
            (Role::Admin, db.admin().ask::<u64>(AdminRequest::Compact).await.map(drop)),
        ];
        for (needed, outcome) in outcomes {
            if role >= needed {
                outcome.unwrap();
            } else {
                assert_refused(outcome, &format!("needs {needed}"));
            }
        }
    }
    assert_eq!(node.engine.entered.load(SeqCst), 6);
}

#[tokio::test]
async fn revocation_ends_a_connected_clients_requests_and_then_its_connection() {
    let cluster = Cluster::new();
    let node = cluster.add().await;
    let issued = node.transport.keys().issue(Role::Write, None).unwrap();
    let db = Client::connect(node.addr(), &issued.token).await.unwrap();
    let _snapshot = db.snapshot().await.unwrap();
    cluster.revoked.lock().insert(issued.id.parse().unwrap());
    assert_refused(db.get("key").await, "revoked");
    eventually("the session ends", async || node.engine.snapshots.lock().is_empty()).await;
    assert_refused(db.get("key").await, "revoked");
}

#[tokio::test]
async fn a_token_expires_on_an_open_connection() {
    let node = Cluster::new().add().await;
    let issued = node.transport.keys().issue(Role::Read, Some(Duration::from_secs(3))).unwrap();
    let db = Client::connect(node.addr(), &issued.token).await.unwrap();
    eventually("it expires", async || db.get("key").await.is_err()).await;
    assert!(Some(crate::version::UnixMillis::now().0) >= issued.expires_at_ms);
    assert_refused(db.get("key").await, "expired");
}

#[tokio::test]
async fn the_holder_of_a_token_is_not_taken_for_a_node() {
    let node = Cluster::new().add().await;
    let as_node = |_| Caller::Node(Incarnation { node: NodeId(1), boot: 1 });
    assert_refused(RawClient::greet(&node, as_node).await, "must show a certificate");
}

#[tokio::test]
async fn the_node_checks_the_limits_itself() {
    let node = Cluster::new().add().await;
    let request = Request::Get { key: vec![0; limits::KEY_BYTES + 1].into(), snapshot: None };
    let client = RawClient::connect(&node).await;
    let _lane = client.send(&request, 1).await;
    let error = client.failure().await;
    assert!(error.kind() == Invalid && error.message().contains("16 KiB"), "{error:?}");
    assert_eq!(node.engine.entered.load(SeqCst), 0);
}
