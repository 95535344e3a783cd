//! Assembles a node from its subsystems, bottom up, and takes it apart again.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use clewdb_actors::cluster::Cluster;
use clewdb_actors::cluster::documents::Documents;
use clewdb_actors::cluster::membership::Identity;
use clewdb_actors::search::Search;
use clewdb_actors::storage::Storage;
use clewdb_actors::supervision::{RestartPolicy, Strategy, Tree};
use clewdb_protocol::memory::Budget;
use clewdb_protocol::peer::{Class, Network, NodeId, Peer, ProtocolVersion};
use clewdb_protocol::trust::KeyStore;
use clewdb_protocol::{Error, Result};
use futures_util::future::BoxFuture;
use tokio::time::Instant;

use crate::config::{Available, Settings};
use crate::directory;
use crate::edge::Edge;
use crate::service::{Dispatcher, Embedded, Leases, Listening};

/// The actors and the socket of a node. Dropping it kills the actors and frees the port.
pub(crate) struct Running {
    pub(crate) name: String,
    pub(crate) tree: Arc<Tree>,
    pub(crate) http_addr: Option<SocketAddr>,
    #[cfg(feature = "http")]
    pub(crate) certificate: Option<clewdb_http::Certificate>,
    edge: Option<Edge>,
}

pub(crate) async fn start(settings: Settings) -> Result<(Running, Arc<Embedded>)> {
    let mut running = Running {
        name: String::new(),
        tree: Tree::start().await?.into(),
        http_addr: None,
        #[cfg(feature = "http")]
        certificate: None,
        edge: None,
    };
    match running.assemble(settings).await {
        Ok(backend) => Ok((running, backend)),
        Err(cause) => {
            // The caller may try again at once, so the directory and the port must be free.
            _ = running.shutdown().await;
            Err(cause)
        }
    }
}

/// What a node runs above its storage, whatever carries its messages.
pub(crate) struct Subsystems {
    pub(crate) cluster: Cluster,
    pub(crate) dispatcher: Dispatcher,
    leases: Leases,
}

impl Subsystems {
    pub(crate) async fn start(
        tree: &Arc<Tree>,
        storage: Storage,
        identity: Identity,
        network: Arc<dyn Network>,
        listening: Option<Listening>,
        settings: &Settings,
    ) -> Result<Self> {
        let (root, indexes) = (tree.root(), directory::indexes(&settings.data));
        let search =
            Search::start(root, storage.clone(), &indexes, settings.search.clone()).await?;
        let config = settings.cluster.clone();
        let cluster =
            Cluster::start(root, identity, storage.clone(), search.clone(), network, config)
                .await?;
        let documents = Documents::start(&cluster, search).await?;
        let leases = Leases::new(settings.snapshot_idle);
        let budget = settings.edge.budget.clone();
        let dispatcher = Dispatcher::new(
            tree,
            storage,
            cluster.clone(),
            documents,
            leases.clone(),
            listening,
            budget,
        );
        Ok(Self { cluster, dispatcher, leases })
    }
}

impl Running {
    async fn assemble(&mut self, mut settings: Settings) -> Result<Arc<Embedded>> {
        let (tree, data) = (Arc::clone(&self.tree), settings.data.clone());
        let root = tree.root();
        settings.edge.budget = Budget::new(settings.in_flight_bytes, || Available::detect().bytes);
        // Storage goes first, since its lock guards the whole directory.
        let storage =
            Cluster::open_storage(root, &directory::storage(&data), settings.storage.clone())
                .await?;
        let identity = Identity::load(&storage).await?;
        let listening = self.listen(identity.id, &mut settings).await?;
        // Bound now, so that a bad setting stops the node before it has joined or founded anything.
        #[cfg(feature = "http")]
        let http = match settings.listen.as_deref().zip(self.addr()) {
            Some((listen, quic)) => {
                crate::http::Server::bind(settings.http.clone(), listen, quic).await?
            }
            None => None,
        };
        let network = self.edge.as_ref().map_or_else(|| Arc::new(NoNetwork) as _, Edge::network);

        let subsystems = Subsystems::start(&tree, storage, identity, network, listening, &settings);
        let Subsystems { cluster, dispatcher, leases } = subsystems.await?;
        self.name = cluster.membership().name().to_owned();

        let backend = Arc::new(Embedded::new(dispatcher.clone()));
        if let Some(edge) = &self.edge {
            let branch = root.branch("edge", Strategy::OneForOne, RestartPolicy::default()).await?;
            leases.start_reaper(&branch).await?;
            edge.start(&branch, Arc::new(cluster), Arc::new(dispatcher)).await?;
            #[cfg(feature = "http")]
            if let Some(server) = http {
                self.http_addr = Some(server.addr());
                self.certificate = server.certificate();
                let database = clewdb_protocol::Database::new(backend.clone());
                server.start(&branch, database, edge.clone(), settings.edge.budget.clone()).await?;
            }
        }
        Ok(backend)
    }

    /// Binds the QUIC port, if there is to be one, and settles the address to advertise.
    async fn listen(&mut self, node: NodeId, settings: &mut Settings) -> Result<Option<Listening>> {
        let Some(listen) = &settings.listen else { return Ok(None) };
        let listen = &without_missing_ipv6(listen);
        let membership = &mut settings.cluster.membership;
        let given = settings.cluster_key.as_deref();
        let keys = KeyStore::open(&settings.data, given, membership.seeds.is_empty()).await?;
        let edge =
            self.edge.insert(Edge::bind(listen, node, keys.clone(), settings.edge.clone()).await?);
        membership.advertise.get_or_insert_with(|| reachable_at(edge.local_addr()));
        Ok(Some(Listening { edge: edge.clone(), keys }))
    }

    pub(crate) fn addr(&self) -> Option<SocketAddr> {
        self.edge.as_ref().map(Edge::local_addr)
    }

    pub(crate) async fn shutdown(&self) -> Result<()> {
        let outcome = self.tree.shutdown().await;
        if let Some(edge) = &self.edge {
            edge.close().await;
        }
        outcome
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.tree.kill();
        if let (Some(edge), Ok(runtime)) = (self.edge.take(), tokio::runtime::Handle::try_current())
        {
            runtime.spawn(async move { edge.close().await });
        }
    }
}

/// `[::]` stands for every interface, also on a kernel that has no IPv6 and refuses the address.
fn without_missing_ipv6(listen: &str) -> String {
    let refusal = || std::net::UdpSocket::bind("[::]:0").err()?.raw_os_error();
    match listen.strip_prefix("[::]:") {
        Some(port) if refusal() == Some(rustix::io::Errno::AFNOSUPPORT.raw_os_error()) => {
            format!("0.0.0.0:{port}")
        }
        _ => listen.to_owned(),
    }
}

fn reachable_at(bound: SocketAddr) -> String {
    if !bound.ip().is_unspecified() {
        return bound.to_string();
    }
    format!("{}:{}", rustix::system::uname().nodename().to_string_lossy(), bound.port())
}

/// The network of a node that has no socket.
struct NoNetwork;

impl Network for NoNetwork {
    fn call(&self, _: &Peer, _: Class, _: Bytes, _: Instant) -> BoxFuture<'static, Result<Bytes>> {
        let refusal =
            Error::unavailable("this node has no address to talk to others from; set listen");
        Box::pin(std::future::ready(Err(refusal)))
    }

    fn send(&self, _: &Peer, _: Class, _: Bytes) {}

    fn version_of(&self, _: NodeId) -> Option<ProtocolVersion> {
        None
    }
}
