//! The administrative operations of a [`Database`].

use std::path::PathBuf;
use std::time::Duration;

use serde::de::DeserializeOwned;
use tokio::time::Instant;

use super::{
    ActorStatus, AdminRequest, BackupReport, ClusterStatus, IssuedToken, RepairReport, RingChange,
    RingState, Role, ScrubReport, StorageStatus,
};
use crate::request::{MAX_TIMEOUT, Request, Response};
use crate::{Database, Error, Result};

const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// Operates the cluster. Reports need the `read` role, and the rest `admin`.
///
/// Actors, storage and backups are those of one node: the embedded one, or the first that a client
/// connected to. Dropping one of these futures stops the waiting, not the work.
///
/// ```no_run
/// # async fn example(db: clewdb_protocol::Database) -> clewdb_protocol::Result<()> {
/// db.admin().join("b").await?;
/// db.admin().activate("b", |change| println!("{:.0}%", 100.0 * change.progress)).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Admin {
    pub(crate) database: Database,
}

impl Admin {
    /// The nodes and the ring.
    pub async fn status(&self) -> Result<ClusterStatus> {
        self.ask(AdminRequest::ClusterStatus).await
    }

    /// Starts moving a share of the data to the node called `name`.
    pub async fn join(&self, name: &str) -> Result<()> {
        self.ask(AdminRequest::Join(name.to_owned())).await
    }

    /// Waits until the joining node `name` has its data, then makes it a full owner.
    pub async fn activate(&self, name: &str, progress: impl FnMut(&RingChange)) -> Result<()> {
        self.watch_change(name, RingState::Joining, progress).await?;
        self.ask(AdminRequest::Activate(name.to_owned())).await
    }

    /// Hands the share of the node `name` to the others, and returns when it has left the ring.
    pub async fn remove(&self, name: &str, progress: impl FnMut(&RingChange)) -> Result<()> {
        self.ask::<()>(AdminRequest::Remove(name.to_owned())).await?;
        self.watch_change(name, RingState::Leaving, progress).await
    }

    /// Removes a node that is gone for good, and rebuilds its share from the other replicas.
    pub async fn force_remove(&self, name: &str, progress: impl FnMut(&RingChange)) -> Result<()> {
        self.ask::<()>(AdminRequest::ForceRemove(name.to_owned())).await?;
        self.watch_change(name, RingState::Leaving, progress).await
    }

    /// Makes all replicas agree now, as they otherwise would within a round of background repair.
    pub async fn repair(&self) -> Result<RepairReport> {
        self.unhurried().ask(AdminRequest::Repair).await
    }

    /// Has every node read all of its tables now, at its `scrub-rate`, and waits while they mend what
    /// they find. Damage is no error here: check [`ScrubReport::damage_unmended`].
    ///
    /// If a node cannot be reached, the others are still scrubbed and the error names it.
    pub async fn scrub(&self) -> Result<ScrubReport> {
        self.unhurried().ask(AdminRequest::Scrub).await
    }

    /// Brings in a new cluster key. Tokens of the older ones work until [`Self::retire_keys`].
    pub async fn rotate_key(&self) -> Result<IssuedToken> {
        self.ask(AdminRequest::RotateKey).await
    }

    /// Stops trusting every cluster key but the newest, and with them their tokens.
    pub async fn retire_keys(&self) -> Result<()> {
        self.ask(AdminRequest::RetireKeys).await
    }

    /// Issues a token.
    pub async fn create_token(
        &self,
        role: Role,
        lifetime: Option<Duration>,
    ) -> Result<IssuedToken> {
        let expires_in_ms = lifetime.map(|span| span.as_millis().try_into().unwrap_or(u64::MAX));
        self.ask(AdminRequest::CreateToken { role, expires_in_ms }).await
    }

    /// Revokes the token with this id, on every node.
    pub async fn revoke_token(&self, id: &str) -> Result<()> {
        self.ask(AdminRequest::RevokeToken(id.to_owned())).await
    }

    /// The node's supervision tree, parents first.
    pub async fn actors(&self) -> Result<Vec<ActorStatus>> {
        self.ask(AdminRequest::Actors).await
    }

    /// Kills the actor at `path`, such as `storage/compactor`. Its supervisor restarts it.
    pub async fn kill_actor(&self, path: &str) -> Result<()> {
        self.ask(AdminRequest::KillActor(path.to_owned())).await
    }

    /// Makes the actor at `path` panic. Its supervisor restarts it.
    pub async fn panic_actor(&self, path: &str) -> Result<()> {
        self.ask(AdminRequest::PanicActor(path.to_owned())).await
    }

    /// The node's LSM tree.
    pub async fn storage(&self) -> Result<StorageStatus> {
        self.ask(AdminRequest::StorageStatus).await
    }

    /// Flushes and compacts all of the node's data.
    pub async fn compact(&self) -> Result<()> {
        self.unhurried().ask(AdminRequest::Compact).await
    }

    /// Writes a consistent backup of the node into a new directory on the node's own machine.
    ///
    /// The backup is read back and checked. Damage fails it with `Corruption`, and leaves no backup.
    pub async fn backup(&self, directory: impl Into<PathBuf>) -> Result<BackupReport> {
        self.unhurried().ask(AdminRequest::Backup(directory.into())).await
    }

    #[doc(hidden)]
    pub async fn ask<T: DeserializeOwned>(&self, request: AdminRequest) -> Result<T> {
        match self.database.call(Request::Admin(request)).await? {
            Response::Json(json) => serde_json::from_value(json).map_err(|cause| {
                Error::unsupported(format!("cannot read the node's report: {cause}"))
            }),
            other => Err(other.unexpected()),
        }
    }

    /// For work whose length follows the size of the data.
    fn unhurried(&self) -> Self {
        Self { database: self.database.with_timeout(MAX_TIMEOUT) }
    }

    async fn watch_change(
        &self,
        name: &str,
        state: RingState,
        mut progress: impl FnMut(&RingChange),
    ) -> Result<()> {
        let deadline = Instant::now() + MAX_TIMEOUT;
        while Instant::now() < deadline {
            let status = self.status().await?;
            let moving = status.nodes.iter().any(|node| node.name == name && node.ring == state);
            match status.change.filter(|_| moving) {
                // A removal completes by itself, while a join waits to be activated.
                Some(change) if state == RingState::Leaving || !change.ready => progress(&change),
                _ => return Ok(()),
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
        Err(Error::outcome_unknown(format!(
            "data is still moving for {name:?} after a day; see `cluster status`"
        )))
    }
}
