use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use quinn::{Connection, Endpoint, SendStream};

use super::mock::{Cluster, Node, eventually};
use crate::ErrorKind::{Invalid, Overloaded};
use crate::admin::Role;
use crate::memory::{Budget, REQUEST_OVERHEAD};
use crate::net::dial::{DIAL_TIMEOUT, dial};
use crate::net::frame::{FrameReader, Header, Kind, Preface};
use crate::net::greeting::{Caller, Hello};
use crate::net::{Config, quic};
use crate::peer::{Class, ProtocolVersion};
use crate::request::Request;
use crate::trust::tls::Dialer;
use crate::trust::{Keyring, Token};
use crate::{Client, Error, Result, wire};

const VERSION: ProtocolVersion = ProtocolVersion::NEWEST;
const LANE: Preface = Preface { class: Class::Quorum, replies: false, large: false };
const SMALL_BUDGET: usize = 4 << 20;

fn small_node() -> Config {
    Config { max_connections: 8, budget: Budget::of(SMALL_BUDGET) }
}

/// A client with none of the real one's checks and none of its restraint.
pub struct RawClient(pub Connection);

impl RawClient {
    pub async fn connect(node: &Node) -> Self {
        Self::greet(node, |token| Caller::Client { token }).await.unwrap()
    }

    pub async fn greet(node: &Node, caller: impl FnOnce(String) -> Caller) -> Result<Self> {
        let token = node.token(Role::Admin);
        let dialer = Dialer::anonymous(token.parse::<Token>()?.authority())?;
        let endpoint = Endpoint::client(([127, 0, 0, 1], 0).into()).unwrap();
        let connect = |to| {
            Ok(endpoint
                .connect_with(quic::client_config(&dialer), to, &dialer.server_name)
                .unwrap())
        };
        let hello = Hello::new(None, caller(token));
        let targets = [node.transport.local_addr()];
        dial(&node.addr(), &targets, &hello, DIAL_TIMEOUT, connect)
            .await
            .map(|(quic, _)| Self(quic))
    }

    pub async fn send(&self, request: &Request, copies: usize) -> SendStream {
        let body = wire::encode_request(VERSION, &wire::Header::default(), request).unwrap();
        self.write(LANE, body.len(), &body, copies).await
    }

    async fn write(
        &self,
        preface: Preface,
        length: usize,
        body: &[u8],
        copies: usize,
    ) -> SendStream {
        let mut bytes = vec![preface.to_byte()];
        for id in 0..copies as u64 {
            let timeout = Duration::from_secs(60);
            Header { kind: Kind::Request, id, timeout, length }.write(&mut bytes);
            bytes.extend(body);
        }
        let mut stream = self.0.open_uni().await.unwrap();
        stream.write_all(&bytes).await.unwrap();
        stream
    }

    /// The first reply, which must be an error.
    pub async fn failure(&self) -> Error {
        // Lanes that are open and unused come first, and never yield anything.
        let mut lanes = futures_util::stream::FuturesUnordered::new();
        loop {
            tokio::select! {
                stream = self.0.accept_uni() => lanes.push(async {
                    let mut reader = FrameReader::new(stream.unwrap());
                    reader.preface().await.unwrap();
                    reader.small().await.unwrap().unwrap()
                }),
                Some((header, body)) = futures_util::StreamExt::next(&mut lanes) => {
                    assert_eq!(header.kind, Kind::Failure);
                    return wire::decode(VERSION, &body).unwrap();
                }
            }
        }
    }
}

fn get(key: &'static str) -> Request {
    Request::Get { key: Bytes::from(key), snapshot: None }
}

async fn memory_is_returned(node: &Node) {
    eventually("no memory is held", async || node.transport.0.config.budget.clients.used() == 0)
        .await;
}

#[tokio::test]
async fn a_flood_is_refused_past_its_share_while_others_are_served() {
    let cluster = Cluster::with(Keyring::generate(), small_node());
    let (node, peer) = (cluster.add().await, cluster.add().await);
    let (flooder, db) = (RawClient::connect(&node).await, node.client().await);
    node.engine.gate.send_replace(false);
    let _lane = flooder.send(&get("key"), 2_000).await;
    assert_eq!(flooder.failure().await.kind(), Overloaded);
    let share = SMALL_BUDGET / 16 / REQUEST_OVERHEAD;
    assert_eq!(node.engine.entered.load(SeqCst), share);
    peer.call(&node.peer(), Class::Gossip, "ping").await.unwrap();
    let admitted = async {
        node.engine.wait_for_requests(share + 1).await;
        node.engine.gate.send_replace(true);
    };
    assert_eq!(tokio::join!(db.get("key"), admitted).0, Ok(None));
    memory_is_returned(&node).await;
}

#[tokio::test]
async fn many_flooding_connections_stay_within_the_nodes_budget() {
    let node = Cluster::with(Keyring::generate(), small_node()).add().await;
    node.engine.gate.send_replace(false);
    let flooders = join_all((0..8).map(async |_| {
        let flooder = RawClient::connect(&node).await;
        let lane = flooder.send(&get("key"), 100).await;
        assert_eq!(flooder.failure().await.kind(), Overloaded);
        (flooder, lane)
    }))
    .await;
    let budget = SMALL_BUDGET / 8 / REQUEST_OVERHEAD;
    assert_eq!(node.engine.entered.load(SeqCst), budget);

    let connect = async || Client::connect(node.addr(), node.token(Role::Read)).await;
    let error = connect().await.unwrap_err();
    assert!(error.kind() == Overloaded && error.message().contains("limit of 8"), "{error:?}");
    node.engine.gate.send_replace(true);
    drop(flooders);
    eventually("there is room again", async || connect().await.is_ok()).await;
    memory_is_returned(&node).await;
}

#[tokio::test]
async fn a_client_that_asks_for_too_much_at_once_waits_and_succeeds() {
    let node = Cluster::with(Keyring::generate(), small_node()).add().await;
    let db = node.client().await;
    join_all((0..64u8).map(async |key| {
        let value = vec![key; if key % 8 == 0 { 1 << 20 } else { 20_000 }];
        db.put([key], &value).await.unwrap();
        assert!(db.get([key]).await.unwrap().unwrap() == value);
    }))
    .await;
    memory_is_returned(&node).await;
}

#[tokio::test]
async fn a_client_that_reads_no_replies_holds_little_memory_and_is_dropped() {
    let cluster = Cluster::new();
    let node = cluster.add().await;
    let db = node.client().await;
    db.put("key", vec![0; 50_000]).await.unwrap();
    let reader = RawClient::connect(&node).await;
    let _lane = reader.send(&get("key"), 10_000).await;
    let mut most = 0;
    eventually("the node hangs up", async || {
        most = most.max(node.transport.0.config.budget.clients.used());
        reader.0.close_reason().is_some()
    })
    .await;
    assert!(reader.0.close_reason().unwrap().to_string().contains("not being read"));
    assert!((1..1 << 20).contains(&most), "{most} bytes were held for 500 MB of replies");
    assert!(db.get("key").await.unwrap().is_some());
    memory_is_returned(&node).await;
}

#[tokio::test]
async fn an_oversized_frame_is_refused_on_its_header_alone() {
    let node = Cluster::new().add().await;
    let client = RawClient::connect(&node).await;
    let _stream = client.write(Preface { large: true, ..LANE }, u32::MAX as usize, &[], 1).await;
    let error = client.failure().await;
    assert!(error.kind() == Invalid && error.message().contains("over the limit"), "{error:?}");
    let _lane = client.write(LANE, 1 << 20, &[], 1).await;
    assert!(client.0.closed().await.to_string().contains("64 KiB"));
}

#[tokio::test]
async fn a_lane_cannot_be_opened_twice() {
    let node = Cluster::new().add().await;
    let client = RawClient::connect(&node).await;
    let _lanes = (client.send(&get("key"), 1).await, client.send(&get("key"), 1).await);
    assert!(client.0.closed().await.to_string().contains("opened twice"));
}
