//! What the flush worker and the compactor do alike: one job at a time, its commit, and the pause
//! after a failure. A failure is reported and tried again; it never crashes the actor.

use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::Result;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::engine::Engine;
use super::health::Activity;
use super::manifest::{Catalog, Commit, Edit};
use crate::supervision::{CallError, Context, Handle};

/// The pause after a failed attempt is four times as long as the attempt, within these bounds.
const PAUSE: std::ops::Range<Duration> = Duration::from_millis(50)..Duration::from_secs(10);
const COMMIT_TIMEOUT: Duration = Duration::from_secs(600);

pub(super) struct Background {
    pub engine: Arc<Engine>,
    manifest: Handle<Commit>,
    activity: Activity,
    busy: bool,
    failed: bool,
}

impl Background {
    /// `review` is sent whenever there may be something new to do.
    pub async fn recover<M: Send + 'static>(
        engine: Arc<Engine>,
        manifest: Handle<Commit>,
        activity: Activity,
        context: &Context<M>,
        review: fn() -> M,
    ) -> Result<Self> {
        Catalog::wait_for_commit(&engine).await?;
        engine.shared.health.forward_changes(context, review);
        Ok(Self { engine, manifest, activity, busy: false, failed: false })
    }

    pub fn is_busy(&self) -> bool {
        self.busy
    }

    /// Runs `job` off the tokio workers and commits its edit. `done` is given the outcome at once.
    /// Its message, which must lead to [`finish`](Self::finish), is sent when the next job may start.
    pub fn start<M: Send + 'static>(
        &mut self,
        context: &Context<M>,
        job: impl FnOnce(&Arc<Engine>, &CancellationToken) -> Result<Edit> + Send + 'static,
        done: impl FnOnce(Result<()>) -> M + Send + 'static,
    ) {
        self.busy = true;
        let (engine, manifest) = (Arc::clone(&self.engine), self.manifest.clone());
        let (activity, failed, actor) = (self.activity, self.failed, context.clone());
        context.spawn(async move {
            let (started, ended) = (Instant::now(), actor.ended().clone());
            let attempt = async {
                // A failed commit may have left tables that only a successful one can remove.
                if failed {
                    commit(&manifest, Edit::new(&engine), actor.ended()).await?;
                }
                let edit = engine.run(move |engine| job(engine, &ended)).await?;
                commit(&manifest, edit, actor.ended()).await
            };
            let outcome = attempt.await;
            // These come from a restart or a shutdown, which is about to end this actor too.
            let failure = outcome.as_ref().err().filter(|error| !error.is_retryable());
            engine.shared.health.report(activity, failure);
            actor.report_trouble(failure);
            let pause =
                outcome.is_err().then(|| (4 * started.elapsed()).clamp(PAUSE.start, PAUSE.end));
            let message = done(outcome);
            if let Some(pause) = pause {
                engine.shared.health.signal();
                tokio::time::sleep(pause).await;
            }
            actor.notify(message);
        });
    }

    pub fn finish(&mut self) {
        self.busy = false;
        self.failed = self.engine.shared.health.failure(self.activity, None).is_some();
    }

    /// There is nothing to do, so nothing is failing.
    pub fn rest<M: Send + 'static>(&self, context: &Context<M>) {
        self.engine.shared.health.report(self.activity, None);
        context.report_trouble(None);
    }
}

async fn commit(manifest: &Handle<Commit>, edit: Edit, author: &CancellationToken) -> Result<()> {
    let (deadline, author) = (Instant::now() + COMMIT_TIMEOUT, author.clone());
    let answer = manifest.call(0, deadline, |reply| Commit { edit, author, reply }).await;
    answer.map_err(CallError::of_read)?
}
