//! The snapshots that sessions hold open, and the `snapshot-reaper` actor that ends idle ones.
//!
//! A snapshot keeps old versions on disk, so a client's must not outlive its interest. The actor
//! owns no state, and a crash only delays it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use clewdb_actors::cluster::coordinator::Snapshot;
use clewdb_actors::supervision::{Capacity, Context, Handle, Supervisor, Worker};
use clewdb_protocol::request::SnapshotId;
use clewdb_protocol::{Error, Result};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::EMBEDDED;
use crate::edge::SessionId;

const PER_SESSION: usize = 4096;

#[derive(Clone)]
pub(crate) struct Leases {
    sessions: Arc<Mutex<HashMap<SessionId, HashMap<SnapshotId, Lease>>>>,
    idle_limit: Duration,
}

struct Lease {
    snapshot: Snapshot,
    used: Instant,
}

impl Leases {
    pub(crate) fn new(idle_limit: Duration) -> Self {
        Self { sessions: Arc::default(), idle_limit }
    }

    pub(crate) async fn start_reaper(&self, supervisor: &Supervisor) -> Result<()> {
        let leases = self.clone();
        let recover = move |context: Context<()>| {
            context.every(leases.idle_limit / 4, || ());
            std::future::ready(Ok(leases.clone()))
        };
        supervisor.add("snapshot-reaper", &Handle::new(Capacity::messages(1)), recover).await
    }

    pub(super) fn grant(&self, session: SessionId, snapshot: Snapshot) -> Result<SnapshotId> {
        let mut sessions = self.sessions.lock();
        let held = sessions.entry(session).or_default();
        if held.len() >= PER_SESSION {
            return Err(Error::overloaded(format!(
                "{PER_SESSION} snapshots, transactions and scans are open, which is the limit; \
                 finish or drop some"
            )));
        }
        // At random, so that an id from before a restart cannot name another snapshot.
        let id = SnapshotId(rand::random());
        held.insert(id, Lease { snapshot, used: Instant::now() });
        Ok(id)
    }

    pub(super) fn get(&self, session: SessionId, id: SnapshotId) -> Result<Snapshot> {
        let mut sessions = self.sessions.lock();
        let lease =
            sessions.get_mut(&session).and_then(|held| held.get_mut(&id)).ok_or_else(|| {
                Error::not_found(format!(
                    "the snapshot has been released, as it is when its connection ends or it goes \
                 unused for {}; begin again",
                    humantime::format_duration(self.idle_limit)
                ))
            })?;
        lease.used = Instant::now();
        Ok(lease.snapshot.clone())
    }

    pub(super) fn release(&self, session: SessionId, id: SnapshotId) {
        let released = self.sessions.lock().get_mut(&session).and_then(|held| held.remove(&id));
        // Outside the lock, since a snapshot may be the last to hold a memtable.
        drop(released);
    }

    pub(super) fn end_session(&self, session: SessionId) {
        let released = self.sessions.lock().remove(&session);
        drop(released);
    }
}

impl Worker for Leases {
    type Message = ();

    async fn handle(&mut self, (): (), _: &Context<()>) -> Result<()> {
        let mut released = Vec::new();
        for (_, held) in
            self.sessions.lock().iter_mut().filter(|(session, _)| **session != EMBEDDED)
        {
            released.extend(held.extract_if(|_, lease| lease.used.elapsed() > self.idle_limit));
        }
        Ok(())
    }
}
