//! The `catalog-follower` actor, which keeps this node's indexes in line with the cluster map.
//!
//! It owns only the epoch that it has reached. A crash loses nothing: the next incarnation applies
//! the latest map.

use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::{Error, Result};
use tokio::sync::watch;
use tokio::time::Instant;

use crate::cluster::Cluster;
use crate::cluster::replica::Replica;
use crate::cluster::ring::{Catalog, Epoch, Membership};
use crate::search::Search;
use crate::supervision::{Capacity, Context, Handle, Worker};

const RETRY: Duration = Duration::from_secs(1);
const DRAIN_TIMEOUT: Duration = Duration::from_secs(30);

/// Returns the epoch of the last map applied, once the present one has been.
pub(super) async fn start(cluster: &Cluster, search: Search) -> Result<watch::Receiver<Epoch>> {
    let (indexed, receiver) = watch::channel(Epoch::default());
    let (membership, replica) = (cluster.membership().clone(), cluster.replica().clone());
    let mut first =
        Follower { membership, replica, search, indexed, applied: None, retrying: false };
    first.follow().await?;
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
    indexed: watch::Sender<Epoch>,
    applied: Option<Catalog>,
    retrying: bool,
}

impl Worker for Follower {
    type Message = Message;

    async fn handle(&mut self, message: Message, context: &Context<Message>) -> Result<()> {
        self.retrying &= !matches!(message, Message::Retry);
        let trouble = self.follow().await.err();
        context.report_trouble(trouble.as_ref());
        if trouble.is_some() && !std::mem::replace(&mut self.retrying, true) {
            context.after(RETRY, Message::Retry);
        }
        Ok(())
    }
}

impl Follower {
    async fn follow(&mut self) -> Result<()> {
        let map = self.membership.map();
        if self.applied.as_ref() != Some(&map.catalog) {
            // A write still on its way to a dropped collection would otherwise land after the erasure.
            self.replica.drain(Instant::now() + DRAIN_TIMEOUT).await?;
            let collections = map.catalog.collections().iter();
            let wanted =
                collections.map(|c| (c.id, c.name.clone(), Arc::clone(&c.schema))).collect();
            // On a task of its own, so that killing this actor cannot leave the work half done.
            let search = self.search.clone();
            let synced = tokio::spawn(async move { search.sync(wanted).await }).await;
            synced.map_err(|cause| {
                Error::unavailable(format!("cannot open the indexes: {cause}"))
            })??;
            self.applied = Some(map.catalog.clone());
        }
        self.indexed.send_replace(map.epoch);
        Ok(())
    }
}
