//! More connections than a node takes.

use std::time::Duration;

use clewdb::{Client, ErrorKind};
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::http;
use crate::processes::Server;
use crate::rig::{MIB, Rig, noise};

const MOST_MIB: usize = 64;
/// The timeout of the probes in `ops/kubernetes.yaml`.
const PROMPTLY: Duration = Duration::from_secs(5);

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

async fn probes_answer_promptly(node: &Server) {
    for probe in ["GET /healthz", "GET /readyz"] {
        let reply = timeout(PROMPTLY, http::call(node, probe, b"")).await;
        assert_eq!(reply.expect("the probe timed out").0, 200);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn idle_connections_over_http_give_way_oldest_first() {
    let rig = Rig::start(3, &[]).await;
    let node = &rig.nodes[0];
    let kept_alive = format!("GET /kv/absent HTTP/1.1\r\napi-key: {}\r\n\r\n", node.token);
    let load = async {
        for sent in ["", "GET /healthz HTTP/1.1\r\nhost:", &kept_alive] {
            let mut idle = Vec::new();
            // The default limit is 512.
            for _ in 0..600 {
                let mut stream = TcpStream::connect(&node.http).await.unwrap();
                stream.write_all(sent.as_bytes()).await.unwrap();
                if sent == kept_alive {
                    assert_eq!(http::status(&mut stream).await, 404);
                }
                idle.push(stream);
            }
            probes_answer_promptly(node).await;
            assert_eq!(http::call(node, "PUT /kv/key", b"value").await.0, 204);
            let oldest = timeout(PROMPTLY, idle[0].read_to_end(&mut Vec::new())).await;
            assert!(oldest.is_ok(), "the oldest connection is still open");
            if sent.is_empty() {
                idle[599].write_all(kept_alive.as_bytes()).await.unwrap();
                assert_eq!(http::status(&mut idle[599]).await, 404);
            }
        }
    };
    rig.bears("600 connections over HTTP", MOST_MIB, load).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn probes_answer_while_every_connection_is_busy_and_other_requests_are_refused() {
    let rig = Rig::start(1, &["--http-connections", "4"]).await;
    let node = &rig.nodes[0];
    let value = noise(15 * MIB);
    node.client().await.put("large", &value).await.unwrap();
    let (mut readers, mut senders) = (Vec::new(), Vec::new());
    for _ in 0..2 {
        let mut reader = http::open(node, "GET /kv/large", 0).await;
        assert_eq!(http::status(&mut reader).await, 200);
        readers.push(reader);
    }
    let head = "PUT /kv/key HTTP/1.1\r\nexpect: 100-continue\r\ncontent-length: 1";
    for _ in 0..2 {
        let mut sender = TcpStream::connect(&node.http).await.unwrap();
        let head = format!("{head}\r\napi-key: {}\r\n\r\n", node.token);
        sender.write_all(head.as_bytes()).await.unwrap();
        assert_eq!(http::status(&mut sender).await, 100);
        sender.read_exact(&mut [0; " Continue\r\n\r\n".len()]).await.unwrap();
        senders.push(sender);
    }
    // These take the spare connections too, and never send the body that they announce.
    let mut silent = Vec::new();
    for _ in 0..100 {
        let mut stream = TcpStream::connect(&node.http).await.unwrap();
        let head = b"GET /healthz HTTP/1.1\r\ntransfer-encoding: chunked\r\n\r\n";
        stream.write_all(head).await.unwrap();
        silent.push(stream);
    }

    probes_answer_promptly(node).await;
    let (status, refusal) = timeout(PROMPTLY, http::call(node, "GET /kv/key", b"")).await.unwrap();
    assert!(status == http::OVERLOADED && refusal.contains("http-connections"), "{refusal}");
    for mut sender in senders {
        sender.write_all(b"v").await.unwrap();
        assert_eq!(http::status(&mut sender).await, 204);
    }
    for mut reader in readers {
        let mut reply = Vec::new();
        reader.read_to_end(&mut reply).await.unwrap();
        assert!(reply.ends_with(&value));
    }
}
