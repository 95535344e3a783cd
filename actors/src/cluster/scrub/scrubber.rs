//! The `scrubber` actor.

use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::Result;
use tokio::task::AbortHandle;
use tokio_util::sync::CancellationToken;

use super::Inner;
use super::pass::{self, Findings};
use crate::supervision::{Context, Reply, Worker};

/// The pause after a pass has failed for a reason other than damage.
const RETRY: Duration = Duration::from_secs(10);

pub(super) enum Message {
    /// A scheduled pass is due.
    Due,
    /// Run a whole pass that starts after now.
    Demand(Reply<Result<Findings>>),
    /// The pass has ended. It has no outcome if it was cancelled.
    Ended(Option<Result<Findings>>),
}

/// Runs one pass over the tables at a time, when it is due or asked for.
///
/// It owns the pass under way and the callers who wait for one. A crash loses those callers, who ask
/// again. The position is kept outside the actor and saved each second, so the next incarnation, and
/// the next start of the node, go on from there.
pub(super) struct Scrubber {
    scrub: Arc<Inner>,
    /// The pass under way, and who asked for it.
    pass: Option<(CancellationToken, Vec<Reply<Result<Findings>>>)>,
    /// Who waits for the next pass. The permits that these hold bound their number.
    waiting: Vec<Reply<Result<Findings>>>,
    timer: Option<AbortHandle>,
}

impl Scrubber {
    pub(super) fn recover(scrub: Arc<Inner>, context: &Context<Message>) -> Self {
        let mut scrubber = Self { scrub, pass: None, waiting: Vec::new(), timer: None };
        scrubber.schedule(Duration::ZERO, context);
        scrubber
    }

    fn schedule(&mut self, least: Duration, context: &Context<Message>) {
        let Inner { progress, membership, config, meters, .. } = &*self.scrub;
        let progress = *progress.lock();
        meters.completed.set(progress.completed.unwrap_or_default().0 as f64 / 1000.0);
        let pause = progress.due_in(membership.clock().now(), config.interval).max(least);
        self.timer = Some(context.after(pause, Message::Due));
    }

    fn start(&mut self, context: &Context<Message>) {
        self.timer.take().inspect(|timer| timer.abort());
        if !self.waiting.is_empty() {
            self.scrub.progress.lock().position = None;
        }
        let (pass, scrub, actor) = (CancellationToken::new(), self.scrub.clone(), context.clone());
        self.pass = Some((pass.clone(), std::mem::take(&mut self.waiting)));
        context.spawn(async move {
            actor.notify(Message::Ended(pass.run_until_cancelled(pass::run(&scrub)).await));
        });
    }
}

impl Worker for Scrubber {
    type Message = Message;

    async fn handle(&mut self, message: Message, context: &Context<Message>) -> Result<()> {
        match message {
            Message::Due if self.pass.is_none() => self.start(context),
            Message::Due => {}
            Message::Demand(caller) => {
                self.waiting.retain(|earlier| !earlier.is_abandoned());
                self.waiting.push(caller);
                match &self.pass {
                    None => self.start(context),
                    // What a pass has read so far may have been damaged since.
                    Some((pass, callers)) if callers.iter().all(Reply::is_abandoned) => {
                        pass.cancel()
                    }
                    Some(_) => {}
                }
            }
            Message::Ended(outcome) => {
                let callers = self.pass.take().map(|(_, callers)| callers).unwrap_or_default();
                let failure = outcome.as_ref().and_then(|ended| ended.as_ref().err());
                context.report_trouble(failure);
                self.schedule(failure.map_or(Duration::ZERO, |_| RETRY), context);
                if let Some(outcome) = &outcome {
                    callers.into_iter().for_each(|caller| caller.send(outcome.clone()));
                }
                if !self.waiting.is_empty() {
                    self.start(context);
                }
            }
        }
        Ok(())
    }

    async fn stop(&mut self) {
        if let Some((pass, _)) = &self.pass {
            pass.cancel();
            let progress = *self.scrub.progress.lock();
            progress.save(&self.scrub.storage).await;
        }
    }
}
