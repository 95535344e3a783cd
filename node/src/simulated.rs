//! A whole node on a network, a disk and a clock that its caller provides.
//!
//! It is assembled by the same code as any other node, and lacks only the sockets and the keys.

use std::path::PathBuf;
use std::sync::Arc;

use clewdb_actors::cluster::Cluster;
use clewdb_actors::cluster::membership::Identity;
use clewdb_actors::storage::Storage;
use clewdb_actors::supervision::Tree;
use clewdb_actors::{cluster, search, storage};
use clewdb_protocol::net::Service;
use clewdb_protocol::peer::{Network, NodeId};
use clewdb_protocol::{Database, Result};

use crate::service::Embedded;
use crate::startup::Subsystems;
use crate::{config, directory};

/// The subsystems' own settings, which hold the disk and the clock.
#[derive(Debug, Default)]
pub struct Settings {
    pub data: PathBuf,
    pub storage: storage::Config,
    pub search: search::Config,
    pub cluster: cluster::Config,
}

/// Dropping it kills the actors.
pub struct Node {
    pub tree: Arc<Tree>,
    pub storage: Storage,
    /// Answers peers.
    pub cluster: Cluster,
    /// Answers clients' sessions.
    pub service: Arc<dyn Service>,
    /// The handle that an embedding program would have.
    pub database: Database,
}

impl Node {
    /// `connect` gives the node its network once its id is known.
    pub async fn start<N: Network>(
        Settings { data, storage, search, cluster }: Settings,
        connect: impl FnOnce(NodeId) -> N,
    ) -> Result<Self> {
        let settings = config::Settings { data, storage, search, cluster, ..Default::default() };
        let (tree, store) = (Arc::new(Tree::start().await?), directory::storage(&settings.data));
        let storage = Cluster::open_storage(tree.root(), &store, settings.storage.clone()).await?;
        let identity = Identity::load(&storage).await?;
        let network = Arc::new(connect(identity.id));
        let subsystems =
            Subsystems::start(&tree, storage.clone(), identity, network, None, &settings);
        let Subsystems { cluster, dispatcher, .. } = subsystems.await?;
        let database = Database::new(Arc::new(Embedded::new(dispatcher.clone())));
        Ok(Self { tree, storage, cluster, service: Arc::new(dispatcher), database })
    }
}
