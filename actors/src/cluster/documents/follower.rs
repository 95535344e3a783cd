//! The `catalog-follower` actor, which keeps this node's indexes in line with the cluster map.
//!
//! It owns only how far it has come. A crash loses nothing: the next incarnation applies the latest
//! map. A collection whose indexes cannot be opened is tried again, and holds up no other.

use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::{Error, Result};
use tokio::sync::watch;
use tokio::time::Instant;

use crate::cluster::Cluster;
use crate::cluster::membership::Membership;
use crate::cluster::replica::Replica;
use crate::cluster::ring::{ClusterMap, Epoch};
use crate::search::{CollectionId, Search};
use crate::supervision::{Capacity, Context, Handle, Worker};

const RETRY: Duration = Duration::from_secs(1);
const DRAIN_TIMEOUT: Duration = Duration::from_secs(30);

/// The last map that was applied.
#[derive(Default)]
pub(super) struct Indexed {
    pub(super) epoch: Epoch,
    /// The collections whose indexes are not as it has them, and the first cause.
    pub(super) failed: Option<(Vec<CollectionId>, Error)>,
}

/// Returns once the present map has been applied.
pub(super) async fn start(cluster: &Cluster, search: Search) -> Result<watch::Receiver<Indexed>> {
    let (indexed, receiver) = watch::channel(Indexed::default());
    let (membership, replica) = (cluster.membership().clone(), cluster.replica().clone());
    let mut first =
        Follower { membership, replica, search, indexed, applied: None, retrying: false };
    first.follow().await;
    let recover = move |context: Context<Message>| {
        let mut maps = first.membership.maps();
        let notifier = context.clone();
        context.spawn(async move {
            maps.mark_changed();
            while maps.changed().await.is_ok() {
                notifier.notify(Message::MapChanged);
            }
        });
        std::future::ready(Ok(Follower { applied: None, ..first.clone() }))
    };
    let handle = Handle::new(Capacity::messages(1));
    cluster.supervisor().add("catalog-follower", &handle, recover).await?;
    Ok(receiver)
}

enum Message {
    MapChanged,
    Retry,
}

#[derive(Clone)]
struct Follower {
    membership: Membership,
    replica: Replica,
    search: Search,
    indexed: watch::Sender<Indexed>,
    applied: Option<Arc<ClusterMap>>,
    retrying: bool,
}

impl Worker for Follower {
    type Message = Message;

    async fn handle(&mut self, message: Message, context: &Context<Message>) -> Result<()> {
        self.retrying &= !matches!(message, Message::Retry);
        let trouble = self.follow().await;
        context.report_trouble(trouble.as_ref());
        if trouble.is_some() && !std::mem::replace(&mut self.retrying, true) {
            context.after(RETRY, Message::Retry);
        }
        Ok(())
    }
}

impl Follower {
    /// Returns why, if the map was applied only in part.
    async fn follow(&mut self) -> Option<Error> {
        let (map, mut trouble) = (self.membership.map(), None);
        // A map that this actor never saw may have had a collection that is gone again.
        let is_unchanged =
            |old: &Arc<ClusterMap>| old.catalog == map.catalog && map.epoch.0 <= old.epoch.0 + 1;
        if !self.applied.as_ref().is_some_and(is_unchanged) {
            let collections = map.catalog.collections().iter();
            let wanted = collections.map(|c| (c.id, c.name.clone(), Arc::clone(&c.schema)));
            let synced = self.search.sync(wanted.collect()).await;
            // Searches wait for this, and the look for what to erase may pass many erased records.
            self.publish(&map, synced.clone().err());
            trouble = synced.and(self.erase_dropped().await).err();
        } else {
            self.publish(&map, None);
        }
        self.applied = trouble.is_none().then_some(map);
        trouble
    }

    /// This needs a disk that takes writes, which searches must not wait for.
    async fn erase_dropped(&self) -> Result<()> {
        // A write still on its way to a dropped collection would otherwise land after the erasure.
        self.replica.drain(Instant::now() + DRAIN_TIMEOUT).await?;
        self.search.erase_dropped(|id| self.membership.map().catalog.by_id(id).is_some()).await
    }

    fn publish(&self, map: &ClusterMap, trouble: Option<Error>) {
        let astray = (map.catalog.collections().iter())
            .filter(|c| self.search.collection(c.id).is_none_or(|local| !local.follows(&c.schema)));
        let failed = trouble.map(|cause| (astray.map(|c| c.id).collect(), cause));
        self.indexed.send_replace(Indexed { epoch: map.epoch, failed });
    }
}
