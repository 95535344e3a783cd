//! How a starting node gets its map: it founds a cluster, is admitted to one, or resumes.
//!
//! Only an empty node is ever admitted. A member needs no answer from anyone to resume, but stops
//! if a refusal comes promptly.

use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::peer::{self, Class, ClusterId, Network, NodeId, Peer};
use clewdb_protocol::version::UnixMillis;
use clewdb_protocol::{Error, ErrorKind, Range, Result};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, sleep, timeout_at};

use super::lineage::Starts;
use super::recovery::default_name;
use super::wire::{Hello, Request, Welcome};
use super::{Config, DEFAULT_REPLICAS, store};
use crate::cluster::clock;
use crate::cluster::consensus::Ledger;
use crate::cluster::ring::{ClusterMap, check_level};
use crate::storage::{Keyspace, Storage};

/// The pause before a seed is asked again, and between the first requests to different seeds.
const SEED_PAUSE: Duration = Duration::from_millis(200);
const SEED_ATTEMPT: Duration = Duration::from_secs(10);
/// How long a member waits to hear from any peer, and how many it asks.
const RESUME_WAIT: Duration = Duration::from_secs(1);
const RESUME_PEERS: usize = 8;
/// How long a node that has moved waits to hear from its former address. It outlasts a slow lookup
/// and a dial, so that it is the transport that finds nothing there.
const FORMER_ADDRESS_WAIT: Duration = Duration::from_secs(20);
/// How long a node with seeds and no peers waits to hear that those are of another cluster.
const REFUSAL_WAIT: Duration = Duration::from_secs(5);

pub(super) struct Bootstrap<'a> {
    pub(super) id: NodeId,
    pub(super) storage: &'a Storage,
    pub(super) starts: &'a Starts,
    pub(super) network: &'a dyn Network,
    pub(super) config: &'a Config,
}

/// What a node knows of its cluster as it starts.
pub(super) struct Footing {
    pub(super) name: String,
    /// Already on disk.
    pub(super) map: Arc<ClusterMap>,
    pub(super) welcomes: Vec<Heard>,
}

/// A welcome, and when it came by the steady clock.
pub(super) type Heard = (Welcome, Duration);

impl Bootstrap<'_> {
    pub(super) async fn run(&self) -> Result<Footing> {
        store::check_level(self.storage, self.config.max_feature_level)?;
        let saved = store::load_ledger(self.storage)?;
        let former = saved.as_ref().and_then(|(node, ledger)| ledger.map.members.get(node));
        let name = (self.config.name.clone())
            .or_else(|| former.map(|member| member.name.to_string()))
            .unwrap_or_else(|| default_name(self.id));
        let has_seeds = self.config.other_seeds().next().is_some();
        let (map, welcomes) = match saved {
            Some((node, ledger)) if node == self.id => return self.resume(name, ledger).await,
            Some(_) if has_seeds => return Err(not_empty("was restored or salvaged")),
            None if has_seeds && self.has_records()? => return Err(not_empty("holds data")),
            None if has_seeds => {
                let welcome = self.seek_admission(&name).await?;
                let heard = self.config.time.steady();
                let map = Arc::clone(&welcome.map.0);
                // One seed's word does not say which of the two clocks is wrong.
                let mut welcomes = match self.agrees_with(welcome.wall) {
                    true => Vec::new(),
                    false => self.greet_peers(&name, &map).await?,
                };
                if welcomes.iter().all(|(other, _)| other.node != welcome.node) {
                    welcomes.push((welcome, heard));
                }
                (map, welcomes)
            }
            saved => (Arc::new(self.found(&name, saved)), Vec::new()),
        };
        map.check_standing(self.id)?;
        store::save_ledger(self.storage, self.id, &Ledger::new(Arc::clone(&map))).await?;
        Ok(Footing { name, map, welcomes })
    }

    fn found(&self, name: &str, restored: Option<(NodeId, Ledger)>) -> ClusterMap {
        let Some((former, Ledger { map: old, .. })) = restored else {
            let replicas = self.config.replicas.unwrap_or(DEFAULT_REPLICAS);
            let cluster = ClusterId(rand::random());
            let mut map = ClusterMap::found(cluster, replicas, self.id, name, self.addr());
            map.feature_level = self.config.max_feature_level;
            return map;
        };
        tracing::warn!(
            part_of_partitions_held = old.coverage(former),
            "this directory was restored or salvaged, and founds a new cluster with its data"
        );
        old.successor(self.config.replicas.unwrap_or(old.replicas), self.id, name, self.addr())
    }

    fn has_records(&self) -> Result<bool> {
        let snapshot = self.storage.snapshot();
        let has = |keyspace| -> Result<_> {
            Ok(snapshot.cursor(keyspace, &Range::all(), false).next()?.is_some())
        };
        Ok(has(Keyspace::Keys)? || has(Keyspace::Documents)?)
    }

    async fn seek_admission(&self, name: &str) -> Result<Welcome> {
        let deadline = Instant::now() + self.config.seed_timeout;
        let ask = |(index, seed): (usize, Peer)| async move {
            sleep((SEED_PAUSE * index as u32).min(self.config.seed_timeout / 2)).await;
            loop {
                let limit = deadline.min(Instant::now() + SEED_ATTEMPT);
                match self.hello(&seed, None, name, limit).await {
                    Err(e) if !is_refusal(&e) && Instant::now() + SEED_PAUSE < deadline => {}
                    outcome => return (seed, outcome),
                }
                sleep(SEED_PAUSE).await;
            }
        };
        let mut attempts: FuturesUnordered<_> = self.seeds().enumerate().map(ask).collect();
        let mut failures = Vec::new();
        while let Some((seed, outcome)) = attempts.next().await {
            match outcome {
                Ok(welcome) => return Ok(welcome),
                Err(refusal) if is_refusal(&refusal) => {
                    return Err(refusal.about(format!("the seed {} refused this node", seed.addr)));
                }
                Err(failure) => failures.push(format!("{}: {failure}", seed.addr)),
            }
        }
        Err(Error::unavailable(format!(
            "no seed admitted this node within {:?} ({}); check that one is running at that \
             address, or leave the seeds out to found a new cluster",
            self.config.seed_timeout,
            failures.join("; ")
        )))
    }

    async fn resume(&self, name: String, ledger: Ledger) -> Result<Footing> {
        let mut map = ledger.map.0;
        self.check_member(&name, &map)?;
        self.check_no_twin_runs(&name, &map).await?;
        let welcomes = self.greet_peers(&name, &map).await?;
        let latest = welcomes.iter().map(|(welcome, _)| &welcome.map.0).max_by_key(|map| map.epoch);
        if let Some(latest) = latest.filter(|latest| latest.epoch > map.epoch) {
            match store::save_ledger(self.storage, self.id, &Ledger::new(Arc::clone(latest))).await
            {
                Ok(()) => map = Arc::clone(latest),
                // As if it had kept running, it goes on with the map it has until there is room.
                Err(cause) if store::is_disk_failure(&cause) => {}
                Err(cause) => return Err(cause),
            }
            self.check_member(&name, latest)?;
        }
        Ok(Footing { name, map, welcomes })
    }

    fn check_member(&self, name: &str, map: &ClusterMap) -> Result<()> {
        if map.is_lost(self.id) {
            return Err(Error::unauthorized(map.removal_of(self.id).message()));
        }
        if self.config.advertise.is_none() && map.lone_owner() != Some(self.id) {
            return Err(Error::invalid(
                "this directory belongs to a cluster of several nodes, which need an address to \
                 reach it; set listen, or use `cluster recover` to make it a cluster of its own",
            ));
        }
        map.check_replicas(self.config.replicas)?;
        map.check_name_is_free(self.id, name)
    }

    /// To its peers, a copy that was taken from a running node looks like a restart of that node. So
    /// a node asks at its address in the map, unless that leads to itself, before it disturbs any peer.
    async fn check_no_twin_runs(&self, name: &str, map: &ClusterMap) -> Result<()> {
        // A copy of a cluster's only member is a cluster of its own.
        let Some(former) =
            map.peer(self.id).filter(|it| !it.addr.is_empty() && map.members.len() > 1)
        else {
            return Ok(());
        };
        let has_moved = *former.addr != *self.addr();
        let deadline = Instant::now() + if has_moved { FORMER_ADDRESS_WAIT } else { RESUME_WAIT };
        // A clone of a whole machine still advertises the original's address.
        if !has_moved
            && timeout_at(deadline, self.network.listens_at(&former.addr)).await != Ok(false)
        {
            return Ok(());
        }
        match self.hello(&former, Some(map.cluster), name, deadline).await {
            Err(refusal) if peer::is_twin_refusal(&refusal) => {
                let refusal = Error::invalid(format!(
                    "this directory is a copy of node {:?}, which was found running at {}; to add \
                     a node, start one with an empty directory",
                    map.name_of(self.id),
                    former.addr
                ));
                // A service manager would keep starting it, until the original happened to be down.
                self.starts.mark_outdated(&refusal).await;
                Err(refusal)
            }
            _ => Ok(()),
        }
    }

    /// Asks for the latest map and the time, before this node acts on either.
    async fn greet_peers(&self, name: &str, map: &ClusterMap) -> Result<Vec<Heard>> {
        let is_alone = map.members.len() == 1;
        let deadline = Instant::now() + if is_alone { REFUSAL_WAIT } else { RESUME_WAIT };
        let peers = map.voters().filter(|&node| node != self.id).filter_map(|node| map.peer(node));
        let greet = |peer: Peer| async move {
            (self.hello(&peer, Some(map.cluster), name, deadline).await, peer)
        };
        let mut greetings: FuturesUnordered<_> =
            peers.take(RESUME_PEERS).chain(self.seeds()).map(greet).collect();
        let mut welcomes = Vec::new();
        while let Ok(Some((outcome, peer))) = timeout_at(deadline, greetings.next()).await {
            match outcome {
                Ok(welcome) if welcome.map.cluster == map.cluster => {
                    let agrees = self.agrees_with(welcome.wall);
                    welcomes.push((welcome, self.config.time.steady()));
                    if agrees {
                        break;
                    }
                }
                // With no peers of its own, it was given that seed in order to join.
                Err(refusal) if is_refusal(&refusal) && is_alone => {
                    let refusal = refusal.about(format!("the seed {} refused", peer.addr));
                    return Err(not_empty("holds a cluster of its own").about(refusal));
                }
                Err(refusal) if is_refusal(&refusal) => {
                    tracing::warn!(addr = ?peer.addr, cause = ?refusal.message(), "a node refused");
                }
                _ => {}
            }
        }
        Ok(welcomes)
    }

    fn agrees_with(&self, wall: UnixMillis) -> bool {
        clock::distance(self.config.time.wall(), wall) <= clock::TOLERANCE
    }

    async fn hello(
        &self,
        to: &Peer,
        cluster: Option<ClusterId>,
        name: &str,
        deadline: Instant,
    ) -> Result<Welcome> {
        let (name, addr, replicas) = (name.into(), self.addr().into(), self.config.replicas);
        let hello = Hello { cluster, name, addr, replicas };
        let supports = self.config.max_feature_level;
        let send = |request: Request| async move {
            request.call::<Welcome>(self.network, to, Class::Quorum, deadline).await
        };
        // The seed may be of release 0.1.0, so the first request is one that every release reads.
        // Only a seed that is past level 1 refuses it as unsupported, and that seed reads the second.
        let welcome = match send(Request::Hello(hello.clone())).await {
            Err(e)
                if e.kind() == ErrorKind::Unsupported
                    && cluster.is_none()
                    && !supports.is_first() =>
            {
                send(Request::Admit(hello, supports)).await?
            }
            outcome => outcome?,
        };
        check_level("this node", supports, welcome.map.feature_level).map(|()| welcome)
    }

    fn seeds(&self) -> impl Iterator<Item = Peer> {
        self.config.other_seeds().map(|seed| Peer { id: None, addr: seed.into() })
    }

    fn addr(&self) -> &str {
        self.config.advertise.as_deref().unwrap_or_default()
    }
}

/// Whether asking again would get the same answer.
fn is_refusal(error: &Error) -> bool {
    !error.is_retryable() && !matches!(error.kind(), ErrorKind::OutcomeUnknown | ErrorKind::Io)
}

fn not_empty(how: &str) -> Error {
    Error::invalid(format!(
        "this node's directory {how}, and only an empty node may join a cluster; start it with no \
         seeds to serve that data, or with an empty directory to join"
    ))
}
