use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::mock::{Cluster, Node, eventually, soon};
use super::tokens::assert_refused;
use crate::admin::Role;
use crate::peer::{Class, Peer};
use crate::trust::{ADMIN_TOKEN_FILE, KEY_FILE};
use crate::{Client, ErrorKind};

fn named(nodes: &[Node]) -> Vec<(String, Peer)> {
    nodes.iter().map(|node| (node.engine.id.to_string(), node.peer())).collect()
}

fn read(node: &Node, file: &str) -> String {
    std::fs::read_to_string(node.dir.path().join(file)).unwrap()
}

#[tokio::test]
async fn old_tokens_work_until_retirement_and_peers_never_notice() {
    let cluster = Cluster::new();
    let nodes = [cluster.add().await, cluster.add().await, cluster.add().await];
    let (old, old_file) = (nodes[0].token(Role::Admin), read(&nodes[0], KEY_FILE));
    let connected = Client::connect(nodes[1].addr(), &old).await.unwrap();
    let done = AtomicBool::new(false);
    let traffic = async {
        while !done.load(SeqCst) {
            nodes[1].call(&nodes[2].peer(), Class::Quorum, "hello").await.unwrap();
        }
    };
    let rotation = async {
        let new = nodes[0].transport.rotate_key(&named(&nodes[1..]), soon()).await.unwrap().token;
        for node in &nodes {
            assert!(read(node, KEY_FILE) == read(&nodes[0], KEY_FILE));
            for token in [&old, &new] {
                Client::connect(node.addr(), token).await.unwrap().put("k", "v").await.unwrap();
            }
        }
        connected.put("k", "v").await.unwrap();
        nodes[2].transport.retire_keys(&named(&nodes[..2]), soon()).await.unwrap();
        done.store(true, SeqCst);
        new
    };
    let (new, ()) = tokio::join!(rotation, traffic);
    assert_refused(connected.put("k", "v").await, "retired");

    let outsider = cluster.add().await;
    assert!(read(&outsider, KEY_FILE) == old_file);
    for node in nodes {
        let node = node.stop().await.start().await;
        assert_refused(Client::connect(node.addr(), &old).await, "retired");
        assert_refused(outsider.call(&node.peer(), Class::Gossip, "hi").await, "cluster key");
        for token in [&new, &read(&node, ADMIN_TOKEN_FILE)] {
            Client::connect(node.addr(), token).await.unwrap();
        }
    }
}

#[tokio::test]
async fn retirement_cuts_off_a_connected_node_that_has_only_the_old_key() {
    let cluster = Cluster::new();
    let (node, outsider) = (cluster.add().await, cluster.add().await);
    node.transport.rotate_key(&[], soon()).await.unwrap();
    outsider.call(&node.peer(), Class::Quorum, "hello").await.unwrap();
    node.transport.retire_keys(&[], soon()).await.unwrap();
    eventually("its dials are refused", async || {
        let error = outsider.call(&node.peer(), Class::Quorum, "hello").await.unwrap_err();
        error.kind() == ErrorKind::Unauthorized
    })
    .await;
    assert_eq!(node.engine.entered.load(SeqCst), 1);
}

#[tokio::test]
async fn a_node_that_joined_with_the_old_key_gets_the_new_one_before_retirement() {
    let cluster = Cluster::new();
    let first = cluster.add().await;
    let new = first.transport.rotate_key(&[], soon()).await.unwrap().token;
    let late = [cluster.add().await];
    first.transport.retire_keys(&named(&late), soon()).await.unwrap();
    Client::connect(late[0].addr(), new).await.unwrap();
    assert!(read(&late[0], KEY_FILE) == read(&first, KEY_FILE));
}

#[tokio::test]
async fn a_member_that_is_down_stops_a_rotation_before_anything_changes() {
    let cluster = Cluster::new();
    let (node, down) = (cluster.add().await, cluster.add().await);
    let (others, before) = ([("db2".into(), down.peer())], read(&node, KEY_FILE));
    node.call(&down.peer(), Class::Gossip, "hello").await.unwrap();
    down.stop().await;
    let error = node.transport.rotate_key(&others, soon()).await.unwrap_err();
    assert!(error.kind() == ErrorKind::Unavailable && error.message().contains("\"db2\""));
    assert!(read(&node, KEY_FILE) == before);
}
