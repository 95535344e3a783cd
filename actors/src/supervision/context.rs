//! What one incarnation of an actor can do beside answering: timers, tasks and messages to itself.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::{Error, blocking};
use futures_util::FutureExt;
use ractor::ActorRef;
use tokio::sync::oneshot;
use tokio::task::AbortHandle;
use tokio_util::sync::CancellationToken;

use super::child::Vitals;
use super::shell::Envelope;

/// Counts an actor's incarnations, from 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Generation(pub u64);

/// One incarnation of an actor. Nothing sent or spawned through it reaches a later one.
pub struct Context<M> {
    pub(super) actor: ActorRef<Envelope<M>>,
    pub(super) vitals: Arc<Vitals>,
    pub(super) generation: Generation,
    pub(super) ended: CancellationToken,
}

impl<M> Clone for Context<M> {
    fn clone(&self) -> Self {
        Self {
            actor: self.actor.clone(),
            vitals: Arc::clone(&self.vitals),
            generation: self.generation,
            ended: self.ended.clone(),
        }
    }
}

impl<M: Send + 'static> Context<M> {
    pub fn path(&self) -> &str {
        &self.vitals.path
    }

    pub fn generation(&self) -> Generation {
        self.generation
    }

    /// Cancelled when this incarnation ends, and always before the next one starts.
    pub fn ended(&self) -> &CancellationToken {
        &self.ended
    }

    /// Shows a fault that the actor lives with in its status, or clears it.
    pub fn report_trouble(&self, trouble: Option<&Error>) {
        *self.vitals.trouble.lock() = trouble.map(ToString::to_string);
    }

    /// Sends this incarnation a message, from any thread. It takes no permit, so it is only for
    /// the results of work whose amount the actor itself bounds.
    pub fn notify(&self, message: M) {
        self.post(Envelope::Message(message, None));
    }

    /// Sends this incarnation `message` after `delay`.
    pub fn after(&self, delay: Duration, message: M) -> AbortHandle {
        let context = self.clone();
        self.spawn(async move {
            tokio::time::sleep(delay).await;
            context.notify(message);
        })
    }

    /// Sends this incarnation a message `period` after it handled the one before.
    pub fn every(&self, period: Duration, tick: impl Fn() -> M + Send + 'static) -> AbortHandle {
        let context = self.clone();
        self.spawn(async move {
            loop {
                tokio::time::sleep(period).await;
                let (handled, was_handled) = oneshot::channel();
                context.post(Envelope::Tick(tick(), handled));
                _ = was_handled.await;
            }
        })
    }

    /// Runs a task that is dropped when this incarnation ends. Its panic is the actor's.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) -> AbortHandle {
        let context = self.clone();
        let supervised = async move {
            let task = AssertUnwindSafe(task).catch_unwind();
            if let Some(Err(panic)) = context.ended.run_until_cancelled(task).await {
                context.post(Envelope::Resume(panic));
            }
        };
        self.vitals.tasks.spawn(supervised).abort_handle()
    }

    /// Runs `job` off the tokio workers, and sends this incarnation its result. Its panic is the
    /// actor's.
    ///
    /// Killing the actor does not stop the job. It should watch [`ended`](Self::ended), and must not
    /// commit anything itself that the next incarnation does not wait for.
    pub fn spawn_blocking(&self, job: impl FnOnce() -> M + Send + 'static) {
        let context = self.clone();
        blocking::spawn(move || match std::panic::catch_unwind(AssertUnwindSafe(job)) {
            Ok(message) => context.notify(message),
            Err(panic) => context.post(Envelope::Resume(panic)),
        });
    }

    fn post(&self, envelope: Envelope<M>) {
        // An incarnation that has ended has no use for it.
        _ = self.actor.send_message(envelope);
    }
}
