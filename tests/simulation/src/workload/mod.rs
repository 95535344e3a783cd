//! What the clients do, and what each answer must show.
//!
//! The same requests go through remote clients and through the handle of each embedded node.

pub mod documents;
pub mod expiry;
pub mod groups;
pub mod keys;
mod level;
mod tallies;
pub mod transactions;

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use clewdb_actors::testing::history::{ClientId, History, Violation};
use clewdb_actors::testing::isolation::Calls;
use clewdb_protocol::{Consistency, Database, ErrorKind, Result};
use rand::{random_bool, random_range};

use crate::faults::Fault;
use crate::plan::{Plan, pick, up_to};
use crate::trace::ensure;
use crate::{branches, process, trace};

/// What all clients share.
pub struct Workload {
    pub plan: Arc<Plan>,
    pub history: History,
    /// The calls on the groups of keys and documents.
    pub calls: Calls,
    pub level: level::Level,
    pub tallies: tallies::Tallies,
    pub leases: expiry::Leases,
    pub journals: transactions::Journals,
    /// How often a machine's clock has been set.
    pub clock_changes: AtomicU64,
    /// The name of the node whose machine is gone for good.
    pub lost: OnceLock<String>,
    /// The machine whose clock may jump.
    pub jumper: OnceLock<usize>,
    running: AtomicBool,
    busy: Arc<()>,
    clients: AtomicUsize,
    serials: AtomicU64,
}

/// The consistency of some records' writes, and a consistency of reads that overlaps it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Overlap {
    pub name: &'static str,
    pub write: Consistency,
    pub read: Consistency,
}

impl Overlap {
    pub const QUORUM: Self =
        Self { name: "quorum", write: Consistency::Quorum, read: Consistency::Quorum };
    const WRITE_ONE: Self = Self { name: "one", write: Consistency::One, read: Consistency::All };
    const READ_ONE: Self = Self { name: "all", write: Consistency::All, read: Consistency::One };
}

impl Workload {
    pub fn new(plan: Arc<Plan>) -> Arc<Self> {
        Arc::new(Self {
            plan,
            history: History::on(process::moment),
            calls: Calls::default(),
            level: level::Level::default(),
            tallies: tallies::Tallies::default(),
            leases: expiry::Leases::default(),
            journals: transactions::Journals::default(),
            clock_changes: AtomicU64::new(0),
            lost: OnceLock::new(),
            jumper: OnceLock::new(),
            running: AtomicBool::new(false),
            busy: Arc::default(),
            clients: AtomicUsize::new(0),
            serials: AtomicU64::new(1),
        })
    }

    /// Stores what the requests count on finding.
    pub async fn prepare(db: Database) -> Result<()> {
        documents::prepare(&db).await?;
        transactions::prepare(&db).await
    }

    pub fn set_running(&self, running: bool) {
        self.running.store(running, Relaxed);
    }

    pub fn is_running(&self) -> bool {
        self.running.load(Relaxed)
    }

    /// Whether no request is under way.
    pub fn is_idle(&self) -> bool {
        Arc::strong_count(&self.busy) == 1
    }

    /// The pairs of consistencies for which this run's faults leave a promise.
    pub fn overlaps(&self) -> Vec<Overlap> {
        let mut overlaps = vec![Overlap::QUORUM];
        overlaps.extend((!self.plan.destroys_a_copy()).then_some(Overlap::WRITE_ONE));
        // A node that has yet to hear that it lost a partition may answer a read at `one` alone.
        let stable = !self.plan.ring_changes && !self.plan.destroys_a_copy();
        overlaps.extend(stable.then_some(Overlap::READ_ONE));
        overlaps
    }

    /// How far apart two clients' stamps can be at one moment. A client learns the time by a
    /// message, so a slow one sets it back.
    pub fn skew(&self) -> Duration {
        let Plan { latency, clock_error, .. } = *self.plan;
        let delay = if self.plan.has(Fault::Delay) { Fault::LONGEST_DELAY } else { Duration::ZERO };
        let clocks = if self.plan.has(Fault::WrongClock) { clock_error } else { Duration::ZERO };
        latency * 8 + delay + clocks * 2
    }

    /// Judges every read and write of the run.
    pub fn check_history(&self) -> Result<(), Box<Violation>> {
        // A write at `one` may be lost with its one node, if the ring changes without that node.
        if branches::counts().contains_key("clewdb_streaming_skipped_owners_total") {
            let name = Overlap::WRITE_ONE.name.as_bytes();
            self.history
                .excuse_loss(|key| key.split(|&byte| byte == b'/').any(|part| part == name));
        }
        self.history.check(self.skew())
    }

    /// Judges the calls on the groups, and fails the run with what each checker has found.
    pub fn check_calls(&self) {
        let violations = self.calls.check(self.skew());
        let checkers = Vec::from_iter(violations.iter().map(|it| it.checker.to_string()));
        let details = String::from_iter(violations.iter().map(|it| format!("\n  {it}")));
        ensure!(violations.is_empty(), "violated: {}{details}", checkers.join(", "));
    }

    /// A number that no other value of this run holds.
    fn serial(&self) -> u64 {
        self.serials.fetch_add(1, Relaxed)
    }

    /// Notes an outcome, and fails the run on an error that none of its faults explains.
    fn note<T>(&self, request: impl std::fmt::Display, outcome: Result<T>) -> Option<T> {
        let error = match outcome {
            Ok(answer) => {
                trace::event(request);
                branches::reach("requests answered");
                return Some(answer);
            }
            Err(error) => error,
        };
        trace::event(format_args!("{request} failed: {error:?}"));
        branches::reach(&format!("requests failed with {:?}", error.kind()));
        let explained = match error.kind() {
            ErrorKind::Corruption => self.plan.has(Fault::Damage),
            ErrorKind::Io => self.plan.has(Fault::FullDisk) || self.plan.has(Fault::DyingDisk),
            _ => true,
        };
        ensure!(explained, "{request} failed for no reason: {error:?}");
        None
    }
}

/// How a client reaches the cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Embedded,
    Remote,
    /// A remote client of protocol version 1, whose reads do not tell it the time.
    Released,
}

/// One client, which makes one request at a time.
pub struct User {
    id: ClientId,
    access: Access,
    db: Database,
    workload: Arc<Workload>,
    seen: keys::Seen,
    versions: groups::Versions,
}

impl User {
    pub fn new(workload: &Arc<Workload>, db: Database, access: Access) -> Self {
        let id = ClientId(workload.clients.fetch_add(1, Relaxed));
        if access == Access::Embedded {
            workload.history.set_embedded(id);
        }
        let (seen, versions) = Default::default();
        Self { id, access, db, workload: Arc::clone(workload), seen, versions }
    }

    /// Makes requests whenever the workload is running.
    pub async fn work(mut self) {
        // There are more embedded handles than remote clients, so each of them rests longer.
        let rest = self.workload.plan.rest * if self.access == Access::Embedded { 3 } else { 1 };
        loop {
            tokio::time::sleep(up_to(rest)).await;
            if self.workload.is_running() {
                let _busy = Arc::clone(&self.workload.busy);
                self.db = self.db.with_timeout(Duration::from_millis(pick(&[150, 1_000, 3_000])));
                self.request().await;
            }
        }
    }

    async fn request(&mut self) {
        if random_bool(self.workload.plan.group_share) {
            return Box::pin(self.use_groups()).await;
        }
        let overlap = match random_range(0..3) {
            0 => pick(&self.workload.overlaps()),
            _ => Overlap::QUORUM,
        };
        match random_range(0..100) {
            0..55 => self.use_keys(overlap).await,
            55..83 => self.use_documents(overlap).await,
            83..91 => self.use_leases().await,
            _ => self.use_transactions().await,
        }
    }

    /// Replies of protocol version 1 carry no time.
    fn hears_time(&self) -> bool {
        match self.access {
            Access::Embedded => true,
            Access::Remote => !self.workload.plan.upgrades,
            Access::Released => false,
        }
    }

    fn at(&self, consistency: Consistency) -> Database {
        self.db.with_consistency(consistency)
    }
}
