//! The `hnsw-index` actor.

use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::{Error, Result, blocking};
use metrics::{Gauge, gauge};
use tokio::task::AbortHandle;

use super::Index;
use super::indexer::Progress;
use crate::search::SetAside;
use crate::search::containment::Occasion;
use crate::search::meters::AsideGauges;
use crate::supervision::{Capacity, Context, Handle, Supervisor, Worker};

/// The wait before work that failed is tried again.
const RETRY: Duration = Duration::from_millis(500);

enum Message {
    Wake,
    /// A wake, which also gives an index that is set aside another try.
    Retry(Occasion),
    Stepped(Progress),
    Save,
    Saved(Result<()>),
}

/// Reaches the actor that drives one collection's index.
///
/// The actor decides when the index takes a step and when it is saved, one of each at a time. The
/// index, its backlog and its view outlive the actor, so a kill loses nothing and searches do not
/// notice it. A panic in the middle of a step loses the graphs' changes since the last save; the
/// next incarnation loads that file and sweeps the records, as at the start. An index that keeps
/// failing is [set aside](crate::search::containment).
pub(in crate::search) struct IndexActor(Handle<Message>);

impl IndexActor {
    pub(in crate::search) async fn start(
        supervisor: &Supervisor,
        path: &str,
        name: &str,
        index: Arc<Index>,
    ) -> Result<Self> {
        let handle = Handle::new(Capacity::messages(1));
        let label = [("collection", name.to_owned())];
        let (bytes, backlog) =
            (gauge!("clewdb_vector_index_bytes", &label), gauge!("clewdb_index_backlog", &label));
        let aside = AsideGauges::new(name, "hnsw-index");
        let recover = move |context: Context<Message>| {
            context.every(index.resources.config.save_interval, || Message::Save);
            context.notify(Message::Wake);
            let (index, bytes, backlog) = (Arc::clone(&index), bytes.clone(), backlog.clone());
            let aside = aside.clone();
            let (stepping, woken, saving, waiter, troubles) = Default::default();
            async move {
                Ok(Driver {
                    index,
                    bytes,
                    backlog,
                    aside,
                    stepping,
                    woken,
                    saving,
                    waiter,
                    troubles,
                })
            }
        };
        supervisor.add(path, &handle, recover).await?;
        Ok(Self(handle))
    }

    /// Has the actor look at the schema. One that is down or has a wake queued will look anyway.
    pub(in crate::search) fn wake(&self) {
        self.0.try_send(0, Message::Retry(Occasion::SchemaChanged));
    }
}

struct Driver {
    index: Arc<Index>,
    bytes: Gauge,
    backlog: Gauge,
    aside: AsideGauges,
    stepping: bool,
    /// Whether a wake came during the step.
    woken: bool,
    saving: bool,
    waiter: Option<AbortHandle>,
    /// Of the last step, of the last save, and what is set aside.
    troubles: [Option<Error>; 3],
}

impl Driver {
    fn step(&mut self, context: &Context<Message>) {
        self.waiter.take().inspect(|waiter| waiter.abort());
        (self.stepping, self.woken) = (true, false);
        self.run(context, |index| Message::Stepped(index.step()));
    }

    fn run(&self, context: &Context<Message>, job: fn(&Index) -> Message) {
        // A tuple drops in order, so the index is let go before the job counts as done.
        let held = (Arc::clone(&self.index), self.index.jobs.token());
        context.spawn_blocking(move || {
            let held = held;
            job(&held.0)
        });
    }

    fn stepped(&mut self, progress: Progress, context: &Context<Message>) {
        let Progress { worked, trouble, aside } = progress;
        self.aside.show(self.index.aside());
        self.stepping = false;
        self.bytes.set(self.index.view.load().heap_bytes() as f64);
        self.backlog.set(self.index.backlog.len() as f64);
        if worked || self.woken {
            self.step(context);
        } else if self.index.backlog.is_suspended() {
            let retry = Message::Retry(Occasion::PauseOver);
            self.waiter = Some(context.after(self.index.containment.pause(), retry));
        } else if trouble.is_some() {
            self.waiter = Some(context.after(RETRY, Message::Wake));
        } else {
            let (index, waker) = (Arc::clone(&self.index), context.clone());
            self.waiter = Some(context.spawn(async move {
                index.backlog.changed().await;
                waker.notify(Message::Wake);
            }));
        }
        self.report(0, trouble, context);
        self.report(2, aside, context);
    }

    fn report(&mut self, of: usize, trouble: Option<Error>, context: &Context<Message>) {
        if self.troubles[of] != trouble {
            // The number of documents that are set aside may change with every step.
            if let Some(error) = trouble.as_ref().filter(|_| of < 2 || self.troubles[of].is_none())
            {
                tracing::warn!(actor = ?context.path(), %error, "an index is held up");
            }
            self.troubles[of] = trouble;
            context.report_trouble(self.troubles.iter().flatten().next());
        }
    }
}

impl Worker for Driver {
    type Message = Message;

    async fn handle(&mut self, message: Message, context: &Context<Message>) -> Result<()> {
        if let Message::Retry(occasion) = message
            && !self.index.containment.forgive(occasion)
        {
            return Ok(());
        }
        match message {
            Message::Wake | Message::Retry(_) if self.stepping => self.woken = true,
            Message::Wake | Message::Retry(_) => self.step(context),
            Message::Stepped(progress) => self.stepped(progress, context),
            Message::Save if self.saving => {}
            Message::Save => {
                self.saving = true;
                self.run(context, |index| Message::Saved(index.save()));
            }
            Message::Saved(outcome) => {
                self.saving = false;
                self.report(1, outcome.err(), context);
            }
        }
        Ok(())
    }

    async fn stop(&mut self) {
        self.index.jobs.wait().await;
        let index = Arc::clone(&self.index);
        if let Ok(Err(error)) = blocking::spawn(move || index.save()).await {
            tracing::warn!(%error, "cannot save a vector index; the next start will catch up");
        }
        self.bytes.set(0.0);
        self.backlog.set(0.0);
        self.aside.show(SetAside::default());
    }
}
