//! The ractor actor around a [`Worker`].

use std::any::Any;
use std::sync::Arc;

use clewdb_protocol::Result;
use futures_util::future::BoxFuture;
use ractor::{Actor, ActorProcessingErr, ActorRef};
use tokio::sync::oneshot;

use super::child::{Incarnation, REQUESTED_PANIC};
use super::handle::Permit;
use super::{Context, Handle};

/// The state of one incarnation of an actor, and what it does with its messages.
pub trait Worker: Send + Sized + 'static {
    type Message: Send + 'static;

    /// Handles one message. An error or a panic ends this incarnation, and so does a kill, at any
    /// `await`.
    fn handle(
        &mut self,
        message: Self::Message,
        context: &Context<Self::Message>,
    ) -> impl Future<Output = Result<()>> + Send;

    /// Runs at a clean shutdown, after the queued messages. No more messages arrive, not even the
    /// actor's own.
    fn stop(&mut self) -> impl Future<Output = ()> + Send {
        async {}
    }
}

pub(super) enum Envelope<M> {
    Message(M, Option<Permit>),
    /// The sender is dropped once the message has been handled.
    Tick(M, oneshot::Sender<()>),
    /// The panic of one of the actor's tasks.
    Resume(Box<dyn Any + Send>),
    Panic,
}

pub(super) type Recover<W> =
    dyn Fn(Context<<W as Worker>::Message>) -> BoxFuture<'static, Result<W>> + Send + Sync;

pub(super) struct Shell<W: Worker> {
    pub(super) handle: Handle<W::Message>,
    pub(super) recover: Arc<Recover<W>>,
}

pub(super) struct State<W: Worker> {
    /// Absent until recovery, which runs after the spawn so that it never holds up the supervisor.
    worker: Option<W>,
    context: Context<W::Message>,
    _ending: tokio_util::sync::DropGuard,
}

impl<W: Worker> Actor for Shell<W> {
    type Msg = Envelope<W::Message>;
    type State = State<W>;
    type Arguments = Incarnation;

    async fn pre_start(
        &self,
        actor: ActorRef<Self::Msg>,
        Incarnation { vitals, generation, ended }: Incarnation,
    ) -> Result<State<W>, ActorProcessingErr> {
        let ending = ended.clone().drop_guard();
        Ok(State {
            worker: None,
            context: Context { actor, vitals, generation, ended },
            _ending: ending,
        })
    }

    async fn post_start(
        &self,
        actor: ActorRef<Self::Msg>,
        state: &mut State<W>,
    ) -> Result<(), ActorProcessingErr> {
        state.context.vitals.wait_for_tasks().await;
        state.context.report_trouble(None);
        state.worker = Some((self.recover)(state.context.clone()).await?);
        self.handle.open(actor);
        Ok(())
    }

    async fn handle(
        &self,
        _: ActorRef<Self::Msg>,
        envelope: Self::Msg,
        State { worker, context, .. }: &mut State<W>,
    ) -> Result<(), ActorProcessingErr> {
        let (message, _permit, _tick) = match envelope {
            Envelope::Message(message, permit) => (message, permit, None),
            Envelope::Tick(message, handled) => (message, None, Some(handled)),
            Envelope::Resume(panic) => std::panic::resume_unwind(panic),
            // Unwinds like any panic, but without the hook's report on stderr.
            Envelope::Panic => std::panic::resume_unwind(Box::new(REQUESTED_PANIC)),
        };
        let worker = worker.as_mut().expect("messages are handled only after recovery");
        Ok(worker.handle(message, context).await?)
    }

    async fn post_stop(
        &self,
        _: ActorRef<Self::Msg>,
        state: &mut State<W>,
    ) -> Result<(), ActorProcessingErr> {
        if let Some(mut worker) = state.worker.take() {
            worker.stop().await;
        }
        Ok(())
    }
}
