//! What the flush worker and the compactor do alike: one job at a time, its commit, and the pause
//! after a failure. A failure is reported and tried again; it never crashes the actor.

use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::Result;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::health::Activity;
use super::jobs::Jobs;
use super::manifest::{Edit, ManifestHandle};
use super::output::{GcPolicy, NewTables};
use super::retention::RetentionSlot;
use super::shared::Shared;
use crate::supervision::Context;

/// The pause after a failed attempt is four times as long as the attempt, within these bounds.
const PAUSE: std::ops::Range<Duration> = Duration::from_millis(50)..Duration::from_secs(10);

/// What a flush or a compaction works with.
pub(super) struct BackgroundParts {
    pub shared: Arc<Shared>,
    pub retention: Arc<RetentionSlot>,
    pub manifest: ManifestHandle,
    pub jobs: Arc<Jobs>,
}

impl BackgroundParts {
    pub fn gc_policy(&self) -> GcPolicy {
        GcPolicy::now(&self.shared.published, &self.retention)
    }

    fn empty_edit(&self) -> Edit {
        Edit::new(NewTables::new(&self.shared.tables), self.jobs.guard())
    }
}

pub(super) struct Background {
    pub parts: Arc<BackgroundParts>,
    activity: Activity,
    busy: bool,
    failed: bool,
}

impl Background {
    /// `review` is sent whenever there may be something new to do.
    pub async fn recover<M: Send + 'static>(
        parts: Arc<BackgroundParts>,
        activity: Activity,
        context: &Context<M>,
        review: fn() -> M,
    ) -> Result<Self> {
        parts.manifest.wait_for_commit().await?;
        parts.shared.health.forward_changes(context, review);
        Ok(Self { parts, activity, busy: false, failed: false })
    }

    pub fn is_busy(&self) -> bool {
        self.busy
    }

    /// Whether the last job failed.
    pub fn has_failed(&self) -> bool {
        self.failed
    }

    /// Runs `job` off the tokio workers and commits the edit that it fills. `done` is given the
    /// outcome at once. Its message, which must lead to [`finish`](Self::finish), is sent when the
    /// next job may start.
    pub fn start<M: Send + 'static>(
        &mut self,
        context: &Context<M>,
        job: impl FnOnce(&mut Edit, &GcPolicy, &CancellationToken) -> Result<()> + Send + 'static,
        done: impl FnOnce(Result<()>) -> M + Send + 'static,
    ) {
        self.busy = true;
        let parts = Arc::clone(&self.parts);
        let (activity, failed, actor) = (self.activity, self.failed, context.clone());
        context.spawn(async move {
            let (started, ended) = (Instant::now(), actor.ended().clone());
            let attempt = async {
                // A failed commit may have left tables that only a successful one can remove.
                if failed {
                    parts.manifest.commit(parts.empty_edit(), actor.ended()).await?;
                }
                let (mut edit, policy) = (parts.empty_edit(), parts.gc_policy());
                let fill = move || job(&mut edit, &policy, &ended).map(|()| edit);
                let edit = parts.jobs.run(fill).await?;
                parts.manifest.commit(edit, actor.ended()).await
            };
            let outcome = attempt.await;
            // These come from a restart or a shutdown, which is about to end this actor too.
            let failure = outcome.as_ref().err().filter(|error| !error.is_retryable());
            parts.shared.health.report(activity, failure);
            actor.report_trouble(failure);
            let pause =
                outcome.is_err().then(|| (4 * started.elapsed()).clamp(PAUSE.start, PAUSE.end));
            let message = done(outcome);
            if let Some(pause) = pause {
                parts.shared.health.signal();
                tokio::time::sleep(pause).await;
            }
            actor.notify(message);
        });
    }

    pub fn finish(&mut self) {
        self.busy = false;
        self.failed = self.parts.shared.health.failure(self.activity, None).is_some();
    }

    /// There is nothing to do, so nothing is failing.
    pub fn rest<M: Send + 'static>(&self, context: &Context<M>) {
        self.parts.shared.health.report(self.activity, None);
        context.report_trouble(None);
    }
}
