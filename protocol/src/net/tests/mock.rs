//! Nodes with a real transport and keys, and a map in place of the engine.

use std::collections::{HashMap, HashSet, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::admin::Role;
use crate::net::resolver::Resolver;
use crate::net::{Config, Service, SessionId, Transport};
use crate::peer::{Class, ClusterId, Network, NodeId, Peer, PeerHandler, ProtocolVersion};
use crate::request::{Options, Request, Response, SnapshotId};
use crate::trust::{KEY_FILE, KeyStore, Keyring, TokenId};
use crate::version::{HybridTime, SKEW_BOUND, Stamp, UnixMillis, WriterId};
use crate::{Client, Error, Result};

pub fn soon() -> Instant {
    Instant::now() + Duration::from_secs(30)
}

pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let deadline = soon();
    while !holds().await {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

/// Knows `localhost` and the names that a test gives it.
#[derive(Default)]
pub struct NameService {
    addrs: Mutex<HashMap<String, SocketAddr>>,
    delay: Mutex<Duration>,
    pub lookups: AtomicUsize,
}

impl NameService {
    pub fn point(&self, name: &str, addr: &str) {
        self.addrs.lock().insert(name.into(), addr.parse().unwrap());
    }

    pub fn forget(&self, name: &str) {
        self.addrs.lock().remove(name);
    }

    pub fn set_delay(&self, delay: Duration) {
        *self.delay.lock() = delay;
    }

    pub fn resolver(self: &Arc<Self>) -> Resolver {
        let names = Arc::clone(self);
        Resolver::new(move |name| {
            names.lookups.fetch_add(1, SeqCst);
            let local = name.replace("localhost", "127.0.0.1").parse().ok();
            let (found, delay) = (names.addrs.lock().get(&*name).copied(), *names.delay.lock());
            Box::pin(async move {
                tokio::time::sleep(delay).await;
                Ok(vec![found.or(local).ok_or(std::io::ErrorKind::NotFound)?])
            })
        })
    }
}

/// What the nodes of a mock cluster share.
pub struct Cluster {
    pub id: ClusterId,
    pub keyring: Keyring,
    pub config: Config,
    pub records: Mutex<HashMap<Bytes, (Stamp, Option<Bytes>)>>,
    /// The client's stamp on each write that was applied.
    pub writes: Mutex<Vec<Option<Stamp>>>,
    /// Errors for the next writes, each with whether the write is applied all the same.
    pub faults: Mutex<VecDeque<(Error, bool)>>,
    pub revoked: Mutex<HashSet<TokenId>>,
    pub addrs: Mutex<Vec<String>>,
    pub lone: AtomicBool,
    pub names: Arc<NameService>,
}

impl Cluster {
    pub fn new() -> Arc<Self> {
        Self::with(Keyring::generate(), Config::default())
    }

    pub fn with(keyring: Keyring, config: Config) -> Arc<Self> {
        Arc::new(Self {
            id: ClusterId(rand::random()),
            keyring,
            config,
            records: Mutex::default(),
            writes: Mutex::default(),
            faults: Mutex::default(),
            revoked: Mutex::default(),
            addrs: Mutex::default(),
            lone: AtomicBool::new(true),
            names: Arc::default(),
        })
    }

    pub async fn add(self: &Arc<Self>) -> Node {
        self.add_speaking(ProtocolVersion::NEWEST).await
    }

    pub async fn add_speaking(self: &Arc<Self>, newest: ProtocolVersion) -> Node {
        let dir = tempfile::tempdir().unwrap();
        std::fs::write(dir.path().join(KEY_FILE), self.keyring.reveal()).unwrap();
        let id = NodeId(rand::random());
        let node =
            Stopped { cluster: Arc::clone(self), dir, id, addr: "127.0.0.1:0".into(), newest };
        let node = node.start().await;
        let mut addrs = self.addrs.lock();
        addrs.push(node.addr());
        self.lone.store(addrs.len() == 1, SeqCst);
        node
    }
}

pub struct Stopped {
    cluster: Arc<Cluster>,
    dir: TempDir,
    pub id: NodeId,
    pub addr: String,
    pub newest: ProtocolVersion,
}

impl Stopped {
    pub async fn start(self) -> Node {
        let Self { cluster, dir, id, addr, newest } = self;
        let keys = KeyStore::open(dir.path(), None, false).await.unwrap();
        let transport = Transport::bind_with(
            &addr,
            id,
            keys,
            cluster.config.clone(),
            1..=newest.0,
            cluster.names.resolver(),
        );
        let (transport, engine) = (transport.await.unwrap(), Engine::new(cluster, id));
        let stop = CancellationToken::new();
        let tasks = [
            tokio::spawn(transport.clone().listen(engine.clone(), engine.clone(), stop.clone())),
            tokio::spawn(transport.clone().keep_links(engine.clone(), stop.clone())),
        ];
        Node { transport, engine, dir, stop, tasks }
    }
}

pub struct Node {
    pub transport: Transport,
    pub engine: Arc<Engine>,
    pub dir: TempDir,
    stop: CancellationToken,
    tasks: [JoinHandle<()>; 2],
}

impl Node {
    pub fn addr(&self) -> String {
        self.transport.local_addr().to_string()
    }

    pub fn peer(&self) -> Peer {
        Peer { id: Some(self.engine.id), addr: self.addr().into() }
    }

    pub fn token(&self, role: Role) -> String {
        self.transport.keys().issue(role, None).unwrap().token
    }

    pub async fn client(&self) -> Client {
        Client::connect(self.addr(), self.token(Role::Admin)).await.unwrap()
    }

    pub async fn call(&self, to: &Peer, class: Class, message: impl Into<Bytes>) -> Result<Bytes> {
        self.transport.call(to, class, message.into(), soon()).await
    }

    /// Stops as on SIGTERM.
    pub async fn stop(mut self) -> Stopped {
        self.stop.cancel();
        for task in &mut self.tasks {
            task.await.unwrap();
        }
        self.transport.close().await;
        self.stopped()
    }

    /// Stops as on `kill -9`: no packet tells anyone.
    pub async fn kill(self) -> Stopped {
        self.tasks.iter().for_each(JoinHandle::abort);
        self.transport.sever().await;
        self.stopped()
    }

    fn stopped(self) -> Stopped {
        let (cluster, addr) = (Arc::clone(&self.engine.cluster), self.addr());
        let newest = ProtocolVersion(*self.transport.0.versions.end());
        Stopped { cluster, dir: self.dir, id: self.engine.id, addr, newest }
    }
}

pub struct Engine {
    cluster: Arc<Cluster>,
    pub id: NodeId,
    pub skew_ms: AtomicI64,
    pub gets_at_once: AtomicBool,
    pub distrusts_clock: AtomicBool,
    last: Mutex<HybridTime>,
    /// While false, replies other than gossip are held back.
    pub gate: watch::Sender<bool>,
    /// Counts the requests that have reached the gate.
    pub entered: AtomicUsize,
    pub snapshots: Mutex<HashSet<SessionId>>,
}

impl Engine {
    pub fn new(cluster: Arc<Cluster>, id: NodeId) -> Arc<Self> {
        Arc::new(Self {
            cluster,
            id,
            skew_ms: AtomicI64::new(0),
            gets_at_once: AtomicBool::new(false),
            distrusts_clock: AtomicBool::new(false),
            last: Mutex::default(),
            gate: watch::Sender::new(true),
            entered: AtomicUsize::new(0),
            snapshots: Mutex::default(),
        })
    }

    pub async fn wait_for_requests(&self, count: usize) {
        eventually("requests arrive", async || self.entered.load(SeqCst) >= count).await;
    }

    fn wall(&self) -> UnixMillis {
        UnixMillis(UnixMillis::now().0.saturating_add_signed(self.skew_ms.load(SeqCst)))
    }

    fn read(&self, key: &[u8]) -> Option<Bytes> {
        let (stamp, value) = self.cluster.records.lock().get(key).cloned()?;
        _ = self.observe(stamp.time);
        value
    }

    fn gated<T: Send + 'static>(&self, reply: T) -> BoxFuture<'static, T> {
        self.entered.fetch_add(1, SeqCst);
        let mut gate = self.gate.subscribe();
        Box::pin(async move {
            _ = gate.wait_for(|open| *open).await;
            reply
        })
    }

    fn perform(&self, session: SessionId, request: Request, options: Options) -> Result<Response> {
        let cluster = &self.cluster;
        match request {
            Request::Get { key, snapshot } => {
                assert_ne!(key, "panic", "asked to panic");
                if snapshot
                    .is_some_and(|id| id.0 != 77 || !self.snapshots.lock().contains(&session))
                {
                    return Err(Error::invalid("a snapshot of another session"));
                }
                Ok(Response::Value(self.read(&key)))
            }
            Request::Write { mutations, .. } => {
                options.stamp.map_or(Ok(()), |stamp| self.observe(stamp.time))?;
                let fault = cluster.faults.lock().pop_front();
                if fault.as_ref().is_none_or(|(_, applied)| *applied) {
                    cluster.writes.lock().push(options.stamp);
                    let stamp = options.stamp.unwrap_or_else(|| {
                        let mut last = self.last.lock();
                        *last = last.tick(self.wall());
                        Stamp { time: *last, writer: WriterId(self.id.0) }
                    });
                    let mut records = cluster.records.lock();
                    for write in mutations {
                        let record = records.entry(write.key).or_default();
                        if stamp > record.0 {
                            *record = (stamp, write.value);
                        }
                    }
                }
                fault.map_or(Ok(Response::Done), |(error, _)| Err(error))
            }
            Request::OpenSnapshot => {
                self.snapshots.lock().insert(session);
                Ok(Response::Snapshot(SnapshotId(77)))
            }
            Request::ReleaseSnapshot(id) => {
                self.snapshots.lock().retain(|holder| (*holder, id.0) != (session, 77));
                Ok(Response::Done)
            }
            Request::Admin(_) => Ok(Response::Json(self.id.0.into())),
            _ => Err(Error::unsupported("not in the mock")),
        }
    }
}

impl Service for Engine {
    fn call(
        &self,
        session: SessionId,
        request: Request,
        options: Options,
    ) -> BoxFuture<'static, Result<Response>> {
        self.gated(self.perform(session, request, options))
    }

    fn try_get(&self, key: &[u8]) -> Option<Result<Option<Bytes>>> {
        self.gets_at_once.load(SeqCst).then(|| Ok(self.read(key)))
    }

    fn end_session(&self, session: SessionId) {
        self.snapshots.lock().remove(&session);
    }

    fn is_revoked(&self, token: TokenId) -> bool {
        self.cluster.revoked.lock().contains(&token)
    }

    fn time(&self) -> Option<HybridTime> {
        let time = HybridTime::at(self.wall()).max(*self.last.lock());
        (!self.distrusts_clock.load(SeqCst)).then_some(time)
    }

    fn latest(&self) -> Option<HybridTime> {
        Some(*self.last.lock())
    }

    fn observe(&self, time: HybridTime) -> Result<()> {
        if time.wall().since(self.wall()) > SKEW_BOUND {
            return Err(Error::invalid("a version is too far ahead"));
        }
        let mut last = self.last.lock();
        *last = time.max(*last);
        Ok(())
    }

    fn is_lone(&self) -> bool {
        self.cluster.lone.load(SeqCst)
    }

    fn nodes(&self) -> Vec<String> {
        self.cluster.addrs.lock().clone()
    }
}

/// Echoes messages, except that `who` is answered by the caller's id and `fail` by an error.
impl PeerHandler for Engine {
    fn cluster(&self) -> Option<ClusterId> {
        Some(self.cluster.id)
    }

    fn handle(
        &self,
        from: NodeId,
        class: Class,
        message: Bytes,
        _: Instant,
    ) -> BoxFuture<'static, Result<Bytes>> {
        let reply = match &message[..] {
            b"who" => Ok(from.to_string().into()),
            b"fail" => Err(Error::conflict("asked to fail")),
            _ => Ok(message),
        };
        if class == Class::Gossip { Box::pin(async { reply }) } else { self.gated(reply) }
    }
}
