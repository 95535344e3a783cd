use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;
use clewdb_actors::supervision::{Fault, RestartPolicy, Strategy, Tree};
use clewdb_protocol::peer::{Class, ClusterId};
use clewdb_protocol::request::{Options, Request, Response};
use clewdb_protocol::trust::TokenId;
use clewdb_protocol::version::HybridTime;
use clewdb_protocol::{Client, ErrorKind};
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, pending, ready};

use super::*;

/// Echoes, except that it never answers `hang`.
#[derive(Default)]
struct Echo {
    hanging: AtomicUsize,
}

impl Echo {
    fn answer<T: Send + 'static>(&self, asked: &[u8], reply: T) -> BoxFuture<'static, Result<T>> {
        if asked != b"hang" {
            return ready(Ok(reply)).boxed();
        }
        self.hanging.fetch_add(1, SeqCst);
        pending().boxed()
    }

    async fn wait_until_hanging(&self, count: usize) {
        let deadline = soon();
        while self.hanging.load(SeqCst) < count {
            assert!(Instant::now() < deadline, "the request never arrived");
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    }
}

impl PeerHandler for Echo {
    fn cluster(&self) -> Option<ClusterId> {
        Some(ClusterId(1))
    }

    fn handle(
        &self,
        _: NodeId,
        _: Class,
        m: Bytes,
        _: Instant,
    ) -> BoxFuture<'static, Result<Bytes>> {
        self.answer(&m, m.clone())
    }
}

impl Service for Echo {
    fn call(
        &self,
        _: SessionId,
        request: Request,
        _: Options,
    ) -> BoxFuture<'static, Result<Response>> {
        match request {
            Request::Get { key, .. } => self.answer(&key, Response::Value(Some(key.clone()))),
            _ => self.answer(b"hang", Response::Done),
        }
    }

    fn end_session(&self, _: SessionId) {}

    fn is_revoked(&self, _: TokenId) -> bool {
        false
    }

    fn time(&self) -> Option<HybridTime> {
        None
    }

    fn latest(&self) -> Option<HybridTime> {
        None
    }

    fn observe(&self, _: HybridTime) -> Result<()> {
        Ok(())
    }

    fn is_lone(&self) -> bool {
        true
    }

    fn nodes(&self) -> Vec<String> {
        Vec::new()
    }
}

fn soon() -> Instant {
    Instant::now() + Duration::from_secs(60)
}

struct Node {
    edge: Edge,
    tree: Tree,
    echo: Arc<Echo>,
    peer: Peer,
}

impl Node {
    async fn bind(id: u64, keys: &KeyStore) -> Self {
        let edge = Edge::bind("127.0.0.1:0", NodeId(id), keys.clone(), Config::default());
        let edge = edge.await.unwrap();
        let peer = Peer { id: Some(NodeId(id)), addr: edge.local_addr().to_string().into() };
        Self { edge, tree: Tree::start().await.unwrap(), echo: Arc::default(), peer }
    }

    async fn start(self) -> Self {
        let branch = self.tree.root().branch("edge", Strategy::OneForOne, RestartPolicy::default());
        let branch = branch.await.unwrap();
        self.edge.start(&branch, self.echo.clone(), self.echo.clone()).await.unwrap();
        self
    }
}

async fn two_nodes() -> (Node, Node, String) {
    let dir = tempfile::tempdir().unwrap();
    let keys = KeyStore::open(dir.path(), None, true).await.unwrap();
    (
        Node::bind(1, &keys).await.start().await,
        Node::bind(2, &keys).await.start().await,
        keys.issue(Role::Write, None).unwrap().token,
    )
}

fn call(from: &Node, to: &Node, message: &'static str) -> BoxFuture<'static, Result<Bytes>> {
    from.edge.network().call(&to.peer, Class::Quorum, message.into(), soon())
}

#[tokio::test]
async fn killing_the_peer_links_ends_their_calls_and_the_next_ones_succeed() {
    let (a, b, token) = two_nodes().await;
    let db = Client::connect(a.edge.local_addr(), token).await.unwrap();
    let faults = [(&a, Fault::Kill), (&b, Fault::Kill), (&a, Fault::Panic), (&b, Fault::Panic)];
    for (round, (victim, fault)) in faults.into_iter().enumerate() {
        let hanging = tokio::spawn(call(&a, &b, "hang"));
        b.echo.wait_until_hanging(round + 1).await;
        victim.tree.inject("edge/peer-links", fault).unwrap();
        let error = hanging.await.unwrap().unwrap_err();
        assert!(error.kind() == ErrorKind::OutcomeUnknown && error.message().contains("actor"));
        assert_eq!(call(&a, &b, "hello").await.unwrap(), "hello");
        assert_eq!(db.get("key").await.unwrap().unwrap(), "key");
    }
}

#[tokio::test]
async fn killing_the_listener_keeps_the_port_and_the_peers_and_clients_reconnect() {
    let (a, b, token) = two_nodes().await;
    let db = Client::connect(b.edge.local_addr(), token).await.unwrap();
    let peer_call = tokio::spawn(call(&a, &b, "hang"));
    for (round, fault) in [Fault::Kill, Fault::Panic].into_iter().enumerate() {
        let kill = async {
            b.echo.wait_until_hanging(round + 2).await;
            b.tree.inject("edge/quic-listener", fault).unwrap();
        };
        let error = tokio::join!(db.put("key", "value"), kill).0.unwrap_err();
        assert!(error.kind() == ErrorKind::OutcomeUnknown && error.message().contains("actor"));
        assert_eq!(db.get("key").await.unwrap().unwrap(), "key");
    }
    assert!(!peer_call.is_finished());
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn shutdown_frees_the_port_and_the_service_though_requests_hang() {
    let (a, b, token) = two_nodes().await;
    let db = Client::connect(b.edge.local_addr(), &token).await.unwrap();
    b.edge.authorize(&token, Role::Write).unwrap();
    assert_eq!(b.edge.authorize(&token, Role::Admin).unwrap_err().kind(), ErrorKind::Unauthorized);
    let shutdown = async {
        b.echo.wait_until_hanging(2).await;
        b.tree.shutdown().await.unwrap();
        b.edge.close().await;
        std::net::UdpSocket::bind(b.edge.local_addr()).unwrap()
    };
    let (put, peer_call, _port) = tokio::join!(db.put("k", "v"), call(&a, &b, "hang"), shutdown);
    assert!(put.is_err() && peer_call.is_err());
    assert_eq!(Arc::strong_count(&b.echo), 1);
    assert_eq!(call(&b, &a, "hello").await.unwrap_err().kind(), ErrorKind::Unavailable);
}

#[tokio::test]
async fn a_node_calls_its_seed_before_it_starts_and_answers_only_after() {
    let (seed, ..) = two_nodes().await;
    let node = Node::bind(3, seed.edge.transport.keys()).await;
    assert_eq!(call(&node, &seed, "hello").await.unwrap(), "hello");
    assert!(call(&seed, &node, "hello").await.unwrap_err().message().contains("starting"));
    let node = node.start().await;
    assert_eq!(call(&seed, &node, "hello").await.unwrap(), "hello");
    assert_eq!(call(&node, &seed, "hello").await.unwrap(), "hello");
}
