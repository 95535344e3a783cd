//! The manifest: the one truth about which tables and logs make up the store.
//!
//! The `manifest` actor owns that file and the tables of the published view. A crash loses only
//! the edits in its mailbox, whose authors restart with it and do their work again. It recovers by
//! waiting for the commit that its last incarnation may have left running.

mod catalog;
mod file;

use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::Result;
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

pub(super) use catalog::{Catalog, Edit, Replacement};
pub(super) use file::{Manifest, Purpose};

use super::jobs::Jobs;
use crate::supervision::{CallError, Capacity, Context, Handle, Reply, Supervisor, Worker};

const COMMIT_TIMEOUT: Duration = Duration::from_secs(600);

/// Asks for an edit to be made durable, and then visible.
struct Commit {
    edit: Edit,
    author: CancellationToken,
    reply: Reply<Result<()>>,
}

/// Reaches the `manifest` actor.
#[derive(Clone)]
pub(super) struct ManifestHandle {
    handle: Handle<Commit>,
    actor: ManifestActor,
}

#[derive(Clone)]
struct ManifestActor {
    catalog: Arc<Mutex<Catalog>>,
    jobs: Arc<Jobs>,
}

impl ManifestHandle {
    pub async fn start(branch: &Supervisor, catalog: Catalog, jobs: Arc<Jobs>) -> Result<Self> {
        let actor = ManifestActor { catalog: Arc::new(Mutex::new(catalog)), jobs };
        let manifest = Self { handle: Handle::new(Capacity::messages(16)), actor: actor.clone() };
        let recover = move |_| {
            let actor = actor.clone();
            async move {
                actor.wait_for_commit().await?;
                Ok(actor)
            }
        };
        branch.add("manifest", &manifest.handle, recover).await?;
        Ok(manifest)
    }

    /// Makes `edit` durable, and then visible. It is refused once `author` is cancelled, which
    /// happens before the next incarnation of the actor that made it starts.
    pub async fn commit(&self, edit: Edit, author: &CancellationToken) -> Result<()> {
        let (deadline, author) = (Instant::now() + COMMIT_TIMEOUT, author.clone());
        let answer = self.handle.call(0, deadline, |reply| Commit { edit, author, reply }).await;
        answer.map_err(CallError::of_read)?
    }

    /// Waits for a commit that has already checked its author. After that, no incarnation that has
    /// ended commits anything.
    pub async fn wait_for_commit(&self) -> Result<()> {
        self.actor.wait_for_commit().await
    }
}

impl ManifestActor {
    async fn wait_for_commit(&self) -> Result<()> {
        let catalog = Arc::clone(&self.catalog);
        let wait = move || {
            drop(catalog.lock());
            Ok(())
        };
        self.jobs.run(wait).await
    }
}

impl Worker for ManifestActor {
    type Message = Commit;

    async fn handle(&mut self, commit: Commit, _: &Context<Commit>) -> Result<()> {
        let (Commit { edit, author, reply }, catalog) = (commit, Arc::clone(&self.catalog));
        reply.send(self.jobs.run(move || catalog.lock().commit(edit, &author)).await);
        Ok(())
    }

    /// This is the last storage actor to stop.
    async fn stop(&mut self) {
        self.jobs.close().await;
    }
}
