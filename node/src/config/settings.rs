//! The one table of settings, behind `Config::set`, `serve`'s flags, its variables and its file.

use std::path::PathBuf;
use std::time::Duration;

use clewdb_actors::cluster::ring::MAX_REPLICAS;
use clewdb_actors::{cluster, search, storage};
use clewdb_protocol::Result;

use super::Available;
use super::http::{Http, HttpAddr};
use super::values::{Parsed, Value};
use crate::edge;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// The settings of every subsystem, parsed.
#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub(crate) data: PathBuf,
    pub(crate) listen: Option<String>,
    pub(crate) http: Http,
    pub(crate) cluster_key: Option<PathBuf>,
    pub(crate) snapshot_idle: Duration,
    /// `None` follows the memory that the process may use.
    pub(crate) in_flight_bytes: Option<usize>,
    pub(crate) storage: storage::Config,
    pub(crate) search: search::Config,
    pub(crate) cluster: cluster::Config,
    pub(crate) edge: edge::Config,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            // `Config::new` always sets it.
            data: PathBuf::new(),
            listen: None,
            http: Http::default(),
            cluster_key: None,
            snapshot_idle: Duration::from_secs(300),
            in_flight_bytes: None,
            storage: storage::Config::default(),
            search: search::Config::default(),
            cluster: cluster::Config::default(),
            edge: edge::Config::default(),
        }
    }
}

impl Settings {
    /// The defaults for a process that may use so much memory. A quarter is for requests, and with
    /// 1 GiB the rest is shared so that all budgets can be full at once.
    pub(super) fn fitting(Available { bytes, counts_mapped }: Available) -> Self {
        let mut settings = Self::default();
        let Self { storage, search, cluster, .. } = &mut settings;
        storage.memory_bytes = storage.memory_bytes.min(bytes / 8).max(MIB);
        search.text_cache_bytes = search.text_cache_bytes.min(bytes / 32).max(MIB);
        // An rlimit also counts threads' stacks, and all that the allocator has ever had in its arenas.
        let (least, kept) =
            if counts_mapped { (bytes / 8, 640 * MIB) } else { (bytes / 4, 512 * MIB) };
        search.memory_bytes = least.max((bytes / 4 * 3).saturating_sub(kept));
        search.counts_mapped = counts_mapped;
        for queue in [&mut cluster.quorum.background_bytes, &mut cluster.hints.memory_bytes] {
            *queue = (*queue as usize).min(bytes / 48).max(MIB) as u32;
        }
        settings
    }

    pub(super) fn validate(&self) -> Result<()> {
        self.storage.validate()?;
        self.search.validate()?;
        self.edge.validate()?;
        self.http.validate(self.listen.is_some())?;
        // The address to advertise is known only once the socket is bound.
        let mut cluster = self.cluster.clone();
        cluster.membership.advertise.clone_from(&self.listen);
        cluster.validate()
    }
}

pub(crate) struct Setting {
    pub(crate) name: &'static str,
    #[cfg_attr(not(any(feature = "cli", test)), expect(dead_code, reason = "only help shows it"))]
    pub(crate) notation: &'static str,
    #[cfg_attr(not(feature = "cli"), expect(dead_code, reason = "only help shows it"))]
    pub(crate) help: &'static str,
    pub(super) apply: fn(&mut Settings, Value<'_>) -> Parsed<()>,
}

macro_rules! settings {
    (|$settings:ident, $value:ident| $(#[doc = $help:literal] $name:literal $notation:ident => $apply:expr;)+) => {
        pub(crate) const SETTINGS: &[Setting] = &[$(Setting {
            name: $name,
            notation: stringify!($notation),
            help: $help.trim_ascii_start(),
            apply: |$settings, $value| {
                $apply;
                Ok(())
            },
        }),+];
    };
}

settings! { |s, v|
    /// The data directory [default: ./clewdb-data]
    "data" DIR => s.data = v.path()?;
    /// The UDP address for QUIC [default: 127.0.0.1:7433]
    "listen" ADDR => s.listen = Some(v.addr()?);
    /// Where others reach this node [default: where it listens, or on all interfaces its host name]
    "advertise" ADDR => s.cluster.membership.advertise = Some(v.addr()?);
    /// The TCP address for HTTP, or off [default: the same as --listen]
    "http" ADDR => s.http.addr = if v.text()? == "off" { HttpAddr::Off } else { HttpAddr::At(v.addr()?) };
    /// The node's name [default: the one it had, or one made from its id]
    "name" NAME => s.cluster.membership.name = Some(v.text()?.to_owned());
    /// A node of the cluster to enter; may be repeated. With none, an empty node founds a cluster
    "seed" ADDR => s.cluster.membership.seeds.extend(v.addrs()?);
    /// A copy of the cluster's cluster.key, which a new node with seeds needs
    "cluster-key" FILE => s.cluster_key = Some(v.path()?);
    /// N: the copies of each record, fixed when the cluster is founded [default: 3]
    "replicas" N => s.cluster.membership.replicas = Some(v.number(1..=MAX_REPLICAS)?);
    /// R: the replicas that answer a read [default: a majority]
    "read-quorum" N => s.cluster.quorum.read_quorum = Some(v.number(1..=MAX_REPLICAS)?);
    /// W: the replicas that acknowledge a write [default: a majority]
    "write-quorum" N => s.cluster.quorum.write_quorum = Some(v.number(1..=MAX_REPLICAS)?);

    /// The budget for memtables and the block cache [default: 1/8 of the memory, up to 256MiB]
    "memory" SIZE => s.storage.memory_bytes = v.size(64 * KIB)?;
    /// Whether table blocks are stored as LZ4 where that pays [default: true]
    "compression" BOOL => s.storage.compression = v.switch()?;
    /// How long a client's snapshot or scan may go unused before it is released [default: 5m]
    "snapshot-idle" DURATION => s.snapshot_idle = v.duration()?;

    /// The threads that build vector indexes [default: one for each core]
    "index-threads" N => s.search.index_threads = v.number(1..=1024)?;
    /// How many changes an index may be behind before writes to its collection wait [default: 4096]
    "index-backlog" N => s.search.backlog_limit = v.number(1..=1 << 20)?;
    /// How often a vector index that has changed is saved [default: 5m]
    "index-save-interval" DURATION => s.search.save_interval = v.duration()?;
    /// The memory for vector and payload indexes [default: 3/4 of the memory less 512MiB, or 1/4]
    "index-memory" SIZE => s.search.memory_bytes = v.size(MIB)?;
    /// The memory for BM25 postings [default: 1/32 of the memory, up to 64MiB]
    "text-cache" SIZE => s.search.text_cache_bytes = v.size(MIB)?;

    /// How long a new node waits for a seed to admit it [default: 30s]
    "seed-timeout" DURATION => s.cluster.membership.seed_timeout = v.duration()?;
    /// How often the node probes one of its peers [default: 500ms]
    "probe-interval" DURATION => s.cluster.membership.probe_interval = v.duration()?;
    /// The least time that a suspected node has to answer before it counts as dead [default: 4s]
    "suspicion-timeout" DURATION => s.cluster.membership.suspicion_timeout = v.duration()?;
    /// Whether writes are kept for replicas that missed them [default: true]
    "hints" BOOL => s.cluster.hints.enabled = v.switch()?;
    /// The most disk space that those hints take [default: 256MiB]
    "hint-space" SIZE => s.cluster.hints.max_bytes = v.size(KIB)? as u64;
    /// Whether replicas are compared in the background. Without it tombstones stay [default: true]
    "repair" BOOL => s.cluster.repair.background = v.switch()?;
    /// The least pause between two rounds of that [default: 10s]
    "repair-interval" DURATION => s.cluster.repair.interval = v.duration()?;
    /// How late a write or a retry may arrive, and so the least life of a tombstone [default: 1h]
    "tombstone-grace" DURATION => s.cluster.repair.tombstone_grace = v.duration()?;
    /// What streaming and repair may fetch each second [default: 64MiB]
    "transfer-rate" SIZE => s.cluster.repair.bytes_per_second = v.size(KIB)? as u64;
    /// The pause between two passes that check every table for damage [default: 7d]
    "scrub-interval" DURATION => s.cluster.scrub.interval = v.long_duration()?;
    /// What such a pass may read each second [default: 32MiB]
    "scrub-rate" SIZE => s.cluster.scrub.bytes_per_second = v.size(KIB)? as u64;

    /// The most client connections at a time [default: 1024]
    "max-connections" N => s.edge.max_connections = v.number(1..=1 << 20)?;
    /// The memory for requests under way and replies not yet sent [default: 1/4 of the memory, up to 2GiB]
    "in-flight-bytes" SIZE => s.in_flight_bytes = Some(v.size(MIB)?);

    /// A PEM certificate chain, with which HTTP is served over TLS
    "http-cert" FILE => s.http.cert = Some(v.path()?);
    /// The PEM private key of that certificate
    "http-key" FILE => s.http.key = Some(v.path()?);
    /// Allows plain HTTP off loopback, because a proxy in front provides TLS [default: false]
    "http-behind-proxy" BOOL => s.http.behind_proxy = v.switch()?;
    /// The most HTTP connections in use at a time; idle ones give way [default: 512]
    "http-connections" N => s.http.connections = v.number(1..=1 << 20)?;
}
