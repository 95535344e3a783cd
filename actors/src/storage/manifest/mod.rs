//! The manifest: the one truth about which tables and logs make up the store.
//!
//! The `manifest` actor owns that file and the tables of the published view. A crash loses only
//! the edits in its mailbox, whose authors restart with it and do their work again. It recovers by
//! waiting for the commit that its last incarnation may have left running.

mod catalog;
mod file;

use std::sync::Arc;

use clewdb_protocol::Result;
use tokio_util::sync::CancellationToken;

pub(super) use catalog::{Catalog, Edit, Replacement};
pub(super) use file::{Manifest, Purpose};

use super::engine::Engine;
use crate::supervision::{Context, Reply, Worker};

/// Asks for an edit to be made durable, and then visible.
pub(super) struct Commit {
    pub edit: Edit,
    /// Cancelled before the author's next generation starts, and from then on the edit is refused.
    pub author: CancellationToken,
    pub reply: Reply<Result<()>>,
}

pub(super) struct ManifestKeeper(Arc<Engine>);

impl ManifestKeeper {
    pub async fn recover(engine: Arc<Engine>) -> Result<Self> {
        Catalog::wait_for_commit(&engine).await?;
        Ok(Self(engine))
    }
}

impl Worker for ManifestKeeper {
    type Message = Commit;

    async fn handle(&mut self, commit: Commit, _: &Context<Commit>) -> Result<()> {
        let Commit { edit, author, reply } = commit;
        reply.send(
            self.0.run(move |engine| engine.catalog.lock().commit(engine, edit, &author)).await,
        );
        Ok(())
    }

    /// This is the last storage actor to stop.
    async fn stop(&mut self) {
        self.0.close().await;
    }
}
