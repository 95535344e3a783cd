//! The root of a node's actors: status, faults by path, and the end of the node.

use std::sync::Weak;
use std::time::Duration;

use clewdb_protocol::admin::ActorStatus;
use clewdb_protocol::{Error, Result};
use ractor::{Actor, ActorCell};
use tokio::sync::watch;

use super::branch::{Branch, Signal};
use super::child::{KILL_GRACE, Kind};
use super::{RestartPolicy, Strategy, Supervisor};

/// A way to bring an actor down on purpose. Neither counts toward escalation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Ends it at its next `await`.
    Kill,
    /// Unwinds it when it reaches this point in its queue.
    Panic,
}

/// A node's supervision tree. Dropping it kills every actor, as a crash would.
pub struct Tree {
    root: Supervisor,
    cell: ActorCell,
    outcome: watch::Receiver<Option<Result<()>>>,
}

impl Tree {
    /// Starts a root that restarts its children one for one, and gives up at the third crash in a row.
    pub async fn start() -> Result<Self> {
        // Long enough to span a branch's own row of restarts, or escalation would never end.
        let stable_after = Duration::from_secs(120);
        Self::with_policy(RestartPolicy { max_crashes: 2, stable_after, ..Default::default() })
            .await
    }

    pub async fn with_policy(policy: RestartPolicy) -> Result<Self> {
        let root = Supervisor::new(String::new(), Weak::new(), Strategy::OneForOne, policy);
        let (actor, running) = Actor::spawn(None, Branch(root.clone()), ())
            .await
            .map_err(|cause| Error::unavailable(format!("cannot start the supervisor: {cause}")))?;
        let (report, outcome) = watch::channel(None);
        let watched = root.clone();
        tokio::spawn(async move {
            _ = running.await;
            let failure = watched.inner.escalation.lock().take();
            let failure = failure.map(|cause| cause.about("the node has stopped"));
            if let Some(cause) = &failure {
                tracing::error!(cause = ?cause.message(), "supervision gave up");
                watched.kill_children(&Error::unavailable(cause.message()));
            }
            report.send_replace(Some(failure.map_or(Ok(()), Err)));
        });
        Ok(Self { root, cell: actor.get_cell(), outcome })
    }

    pub fn root(&self) -> &Supervisor {
        &self.root
    }

    /// Every actor, parents first.
    pub fn status(&self) -> Vec<ActorStatus> {
        self.root.descendants().iter().map(|child| child.status()).collect()
    }

    /// Brings down the actor at `path`, unless it is down already.
    pub fn inject(&self, path: &str, fault: Fault) -> Result<()> {
        let actors = self.root.descendants();
        let child = actors.iter().find(|child| child.path() == path).ok_or_else(|| {
            Error::not_found(format!("there is no actor {path:?}; `actors` lists the paths"))
        })?;
        match (fault, &child.kind) {
            (Fault::Kill, _) => child.kill("killed on request"),
            (Fault::Panic, Kind::Worker(mailbox)) => _ = mailbox.inject_panic(),
            (Fault::Panic, Kind::Supervisor(branch)) => _ = branch.signal(Signal::Panic),
        }
        Ok(())
    }

    /// Waits until the tree has been shut down, or has failed with the returned cause.
    pub async fn stopped(&self) -> Result<()> {
        let mut outcome = self.outcome.clone();
        let outcome = outcome.wait_for(Option::is_some).await.map(|outcome| outcome.clone());
        outcome.ok().flatten().unwrap_or_else(|| Err(shut_down()))
    }

    /// Stops every actor cleanly, in the reverse order of their start.
    pub async fn shutdown(&self) -> Result<()> {
        self.root.stop_children(&shut_down()).await;
        _ = self.cell.stop_and_wait(None, Some(KILL_GRACE)).await;
        self.stopped().await
    }

    /// Kills every actor at once.
    pub fn kill(&self) {
        self.root.kill_children(&shut_down());
        self.cell.kill();
    }
}

impl Drop for Tree {
    fn drop(&mut self) {
        self.kill();
    }
}

fn shut_down() -> Error {
    Error::unavailable("the node has shut down")
}
