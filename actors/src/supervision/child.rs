//! One supervised child: how to start it, and what has happened to it.
//!
//! This lives outside the supervisor's actor, so a restarted supervisor finds its children again.

use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::admin::{ActorState, ActorStatus};
use clewdb_protocol::{Error, Result};
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use ractor::{ActorCell, SpawnErr};
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::handle::Mailbox;
use super::restart::Phase;
use super::{Generation, Supervisor};

pub(super) const REQUESTED_PANIC: &str = "panicked on request";

/// How long an actor has to finish its queue and stop, before it is killed.
const STOP_GRACE: Duration = Duration::from_secs(30);
/// How long a killed actor or a cancelled task has to reach its next `await`.
pub(super) const KILL_GRACE: Duration = Duration::from_secs(10);

/// What an actor's incarnations share.
pub(super) struct Vitals {
    pub(super) path: Arc<str>,
    pub(super) trouble: Mutex<Option<String>>,
    /// Always closed, so that waiting on it ends whenever it is empty.
    pub(super) tasks: TaskTracker,
}

impl Vitals {
    /// Waits until the tasks of ended incarnations have let go of what they held.
    pub(super) async fn wait_for_tasks(&self) {
        if timeout(KILL_GRACE, self.tasks.wait()).await.is_err() {
            tracing::warn!(actor = &*self.path, "a task outlives its actor");
        }
    }
}

pub(super) struct Incarnation {
    pub(super) vitals: Arc<Vitals>,
    pub(super) generation: Generation,
    pub(super) ended: CancellationToken,
}

/// Spawns an incarnation, linked to the given supervisor.
pub(super) type Launch = Box<
    dyn Fn(ActorCell, Incarnation) -> BoxFuture<'static, Result<ActorCell, SpawnErr>> + Send + Sync,
>;

pub(super) enum Kind {
    Worker(Box<dyn Mailbox>),
    Supervisor(Supervisor),
}

pub(super) struct Life {
    pub(super) phase: Phase,
    pub(super) cell: Option<ActorCell>,
    pub(super) ended: CancellationToken,
    pub(super) generation: Generation,
    pub(super) crashes: u64,
    pub(super) crashes_in_a_row: u32,
    pub(super) last_failure: Option<String>,
    /// Whoever added the child, until its first start has succeeded or failed.
    pub(super) adder: Option<oneshot::Sender<Result<()>>>,
}

pub(super) struct Child {
    pub(super) vitals: Arc<Vitals>,
    pub(super) kind: Kind,
    pub(super) launch: Launch,
    pub(super) life: Mutex<Life>,
}

impl Child {
    pub(super) fn new(path: Arc<str>, kind: Kind, launch: Launch) -> Self {
        let tasks = TaskTracker::new();
        tasks.close();
        let life = Life {
            phase: Phase::Waiting(Instant::now()),
            cell: None,
            ended: CancellationToken::new(),
            generation: Generation(0),
            crashes: 0,
            crashes_in_a_row: 0,
            last_failure: None,
            adder: None,
        };
        let vitals = Arc::new(Vitals { path, trouble: Mutex::new(None), tasks });
        Self { vitals, kind, launch, life: Mutex::new(life) }
    }

    pub(super) fn path(&self) -> &str {
        &self.vitals.path
    }

    /// Kills the present incarnation, if there is one, and its children, without counting a crash.
    pub(super) fn kill(&self, why: &str) {
        let mut life = self.life.lock();
        if let (Phase::Starting | Phase::Running(_), Some(cell)) = (life.phase, &life.cell) {
            cell.kill();
            life.phase = Phase::Dying;
            life.last_failure = Some(why.to_owned());
            if let Kind::Supervisor(supervisor) = &self.kind {
                supervisor.kill_incarnations();
            }
        }
    }

    /// Ends restarts, refuses further messages, and returns the incarnation that is still up.
    pub(super) fn retire(&self, cause: &Error) -> Option<ActorCell> {
        if let Kind::Worker(mailbox) = &self.kind {
            mailbox.close(cause);
        }
        let mut life = self.life.lock();
        life.phase = Phase::Retired;
        if let Some(adder) = life.adder.take() {
            _ = adder.send(Err(cause.clone()));
        }
        life.cell.clone()
    }

    /// Stops the child for good, letting it and its own children finish their queues.
    pub(super) fn stop<'a>(&'a self, cause: &'a Error) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            let recovering = self.life.lock().phase == Phase::Starting;
            let cell = self.retire(cause);
            if let Kind::Supervisor(supervisor) = &self.kind {
                supervisor.stop_children(cause).await;
            }
            if let Some(cell) = cell
                && (recovering || cell.drain_and_wait(Some(STOP_GRACE)).await.is_err())
            {
                _ = cell.kill_and_wait(Some(KILL_GRACE)).await;
            }
            self.life.lock().ended.cancel();
            self.vitals.wait_for_tasks().await;
        })
    }

    pub(super) fn status(&self) -> ActorStatus {
        let life = self.life.lock();
        let mut status = ActorStatus::default();
        status.path = self.path().to_owned();
        status.state = match life.phase {
            Phase::Starting => ActorState::Starting,
            Phase::Running(_) => ActorState::Running,
            Phase::Waiting(_) | Phase::Dying => ActorState::Restarting,
            Phase::Retired => ActorState::Stopped,
        };
        status.restarts = life.generation.0.saturating_sub(1);
        status.crashes = life.crashes;
        status.last_failure.clone_from(&life.last_failure);
        status.trouble.clone_from(&self.vitals.trouble.lock());
        match &self.kind {
            Kind::Worker(mailbox) => (status.queued, status.queued_bytes) = mailbox.queued(),
            Kind::Supervisor(_) => status.supervisor = true,
        }
        status
    }
}
