//! Scrubbing: the `scrubber` actor, which finds damage that nothing reads, and the request that has
//! every node scrub now.
//!
//! The scrubber only reads. What it finds is noted in storage, from where the streamer and the
//! compactor mend it as they do damage that a read has met.

mod config;
mod pass;
mod progress;
mod scrubber;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::admin::{NodeScrub, ReplicaStatus, RingState, ScrubReport};
use clewdb_protocol::feature::Feature;
use clewdb_protocol::peer::{Class, NodeId};
use clewdb_protocol::{Result, codec};
use futures_util::{StreamExt, stream};
use metrics::{Counter, Gauge, counter, gauge};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::membership::Membership;
use super::replica::Replica;
use super::streaming::Streaming;
use super::transfer::{Client, name_node};
use super::wire::{self, Service};
use crate::storage::Storage;
use crate::supervision::{CallError, Capacity, Handle, Supervisor};
pub use config::Config;
use progress::Progress;
use scrubber::{Message, Scrubber};

/// Each node reads only its own disk, so many may scrub at once.
const NODES_AT_ONCE: usize = 256;
/// A node stops waiting for its mending this long before the deadline, so that its report arrives.
const ANSWER_MARGIN: Duration = Duration::from_secs(1);

/// Reaches this node's scrubber, and those of its peers. Clones are the same.
#[derive(Clone)]
pub struct Scrub {
    inner: Arc<Inner>,
    scrubber: Handle<Message>,
}

struct Inner {
    config: Config,
    storage: Storage,
    membership: Membership,
    replica: Replica,
    streaming: Streaming,
    progress: Mutex<Progress>,
    /// What all passes have read since the node started.
    bytes: AtomicU64,
    meters: Meters,
}

struct Meters {
    bytes: Counter,
    completed: Gauge,
}

/// The requests of the scrub service. Released variants never change shape.
#[derive(Serialize, Deserialize)]
enum Request {
    /// Answered by a [`Report`].
    Scrub,
}

/// As JSON, so that it can gain fields.
#[derive(Serialize, Deserialize)]
struct Report(#[serde(with = "codec::json")] NodeScrub);

impl Scrub {
    /// Adds the `scrubber` actor.
    pub(super) async fn start(
        supervisor: &Supervisor,
        config: Config,
        storage: Storage,
        membership: Membership,
        replica: Replica,
        streaming: Streaming,
    ) -> Result<Self> {
        gauge!("clewdb_scrub_interval_seconds").set(config.interval.as_secs_f64());
        let meters = Meters {
            bytes: counter!("clewdb_scrub_read_bytes_total"),
            completed: gauge!("clewdb_scrub_last_success_timestamp_seconds"),
        };
        let (progress, bytes) = (Mutex::new(Progress::load(&storage)?), AtomicU64::new(0));
        let inner =
            Inner { config, storage, membership, replica, streaming, progress, bytes, meters };
        let scrub = Self { inner: Arc::new(inner), scrubber: Handle::new(Capacity::messages(64)) };
        let inner = Arc::clone(&scrub.inner);
        let recover =
            move |context| std::future::ready(Ok(Scrubber::recover(inner.clone(), &context)));
        supervisor.add("scrubber", &scrub.scrubber, recover).await.map(|()| scrub)
    }

    /// Has every node read all of its tables and mend what it can. If a node cannot be reached, the
    /// others still do so, and the error names it.
    pub async fn run(&self, deadline: Instant) -> Result<ScrubReport> {
        let membership = &self.inner.membership;
        membership.require(Feature::Scrub)?;
        let (map, client) = (membership.map(), Client { membership: membership.clone() });
        let holders = map.members.iter().filter(|&(&node, member)| {
            !(member.lost || (member.state == RingState::None && client.is_dead(node)))
        });
        let nodes: Vec<_> = holders.map(|(&node, _)| node).collect();
        let (map, client) = (&map, &client);
        let ask = |node| async move {
            self.ask(client, node, deadline).await.map_err(|error| name_node(map, node, &error))
        };
        let answers: Vec<_> = stream::iter(nodes).map(ask).buffered(NODES_AT_ONCE).collect().await;

        let report = ScrubReport::of(answers.iter().flatten().cloned().collect());
        match answers.into_iter().find_map(Result::err) {
            None => Ok(report),
            Some(error) => Err(error.about(format_args!(
                "the scrub is incomplete (the nodes that answered found {} damaged files, and left \
                 {} unmended)",
                report.damage_found, report.damage_unmended
            ))),
        }
    }

    async fn ask(&self, client: &Client, node: NodeId, deadline: Instant) -> Result<NodeScrub> {
        if node == self.inner.membership.id() {
            return self.run_here(deadline).await;
        }
        let answer = client.send(node, wire::encode(Service::Scrub, &Request::Scrub)?, deadline);
        codec::decode(&answer.await?).map(|Report(report)| report)
    }

    /// Answers a peer's message to the scrub service.
    pub(super) async fn handle(
        &self,
        from: NodeId,
        message: Bytes,
        deadline: Instant,
    ) -> Result<Bytes> {
        let Request::Scrub = codec::decode(&message)?;
        self.inner.membership.check_peer(from)?;
        self.inner.membership.meet(from, Class::Bulk, deadline).await?;
        codec::encode(&Report(self.run_here(deadline).await?))
    }

    async fn run_here(&self, deadline: Instant) -> Result<NodeScrub> {
        let pass = self.scrubber.call_retrying(0, deadline, Message::Demand);
        let findings = pass.await.map_err(CallError::of_read)??;
        let last_look = deadline.checked_sub(ANSWER_MARGIN).unwrap_or(deadline);
        Ok(pass::conclude(&self.inner, findings, last_look).await)
    }

    /// Fills in the scrubber's part of what this node reports.
    pub(super) fn describe(&self, status: &mut ReplicaStatus) {
        status.last_scrub_ms = self.inner.progress.lock().completed.map(|time| time.0);
        status.scrubbed_bytes = self.inner.bytes.load(Relaxed);
        status.damaged_files_found = self.inner.storage.status().damaged_files_found;
    }
}
