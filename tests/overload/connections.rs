//! More connections than a node takes.

use std::pin::pin;
use std::time::Duration;

use clewdb::{Client, ErrorKind};
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::http;
use crate::rig::Rig;

const MOST_MIB: usize = 64;

#[tokio::test(flavor = "multi_thread")]
async fn connections_over_quic_past_the_limit_are_refused_and_the_others_are_served() {
    let rig = Rig::start(3, &["--max-connections", "100"]).await;
    let node = &rig.nodes[0];
    let load = async {
        let connect = |_| Client::connect(node.addr.as_str(), &node.token);
        let attempts: Vec<_> =
            stream::iter(0..600).map(connect).buffer_unordered(64).collect().await;
        let mut clients = Vec::new();
        for attempt in attempts {
            match attempt {
                Ok(client) => clients.push(client),
                Err(error) => {
                    let named = error.message().contains("limit of 100");
                    assert!(error.kind() == ErrorKind::Overloaded && named, "{error}");
                }
            }
        }
        assert_eq!(clients.len(), 100);
        for written in join_all(clients.iter().map(|client| client.put("key", "value"))).await {
            written.unwrap();
        }
        join_all(clients.into_iter().map(Client::close)).await;
    };
    rig.bears("600 connections over QUIC", MOST_MIB, load).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn connections_over_http_past_the_limit_wait_their_turn() {
    let rig = Rig::start(3, &[]).await;
    let node = &rig.nodes[0];
    let load = async {
        let mut idle = Vec::new();
        // The default limit is 512.
        for _ in 0..600 {
            idle.push(TcpStream::connect(&node.http).await.unwrap());
        }
        let mut waiting = pin!(http::call(node, "PUT /kv/key", b"value"));
        assert!(timeout(Duration::from_secs(2), &mut waiting).await.is_err());
        assert_eq!(node.client().await.get("key").await, Ok(None));
        drop(idle);
        assert_eq!(waiting.await.0, 204);
    };
    rig.bears("600 connections over HTTP", MOST_MIB, load).await;
}
