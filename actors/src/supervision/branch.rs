//! The actor behind a [`Supervisor`]: it hears of its children's deaths and carries out the plan.
//!
//! It owns no state of its own. When it dies its children are killed, and its next incarnation
//! starts them all again.

use std::sync::Arc;

use clewdb_protocol::{Error, Result};
use ractor::{Actor, ActorCell, ActorProcessingErr, ActorRef, SupervisionEvent};
use tokio::task::AbortHandle;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::Supervisor;
use super::child::{Child, Incarnation, KILL_GRACE, REQUESTED_PANIC};
use super::restart::{Phase, Step, plan};

pub(super) struct Branch(pub(super) Supervisor);

pub(super) enum Signal {
    /// A child was added or removed, or a backoff has run out.
    Review,
    Panic,
}

/// The timer of the backoff that ends first.
#[derive(Default)]
pub(super) struct Alarm(Option<AbortHandle>);

impl Drop for Alarm {
    fn drop(&mut self) {
        self.0.iter().for_each(AbortHandle::abort);
    }
}

impl Actor for Branch {
    type Msg = Signal;
    type State = Alarm;
    type Arguments = ();

    async fn pre_start(&self, _: ActorRef<Signal>, (): ()) -> Result<Alarm, ActorProcessingErr> {
        Ok(Alarm::default())
    }

    async fn post_start(
        &self,
        myself: ActorRef<Signal>,
        alarm: &mut Alarm,
    ) -> Result<(), ActorProcessingErr> {
        *self.0.inner.actor.lock() = Some(myself.clone());
        self.0.kill_incarnations();
        for child in self.0.children().iter().rev() {
            bury_orphan(child).await;
        }
        self.review(&myself, alarm).await
    }

    async fn handle(
        &self,
        myself: ActorRef<Signal>,
        signal: Signal,
        alarm: &mut Alarm,
    ) -> Result<(), ActorProcessingErr> {
        match signal {
            Signal::Review => self.review(&myself, alarm).await,
            Signal::Panic => {
                self.0.kill_incarnations();
                std::panic::resume_unwind(Box::new(REQUESTED_PANIC))
            }
        }
    }

    async fn handle_supervisor_evt(
        &self,
        myself: ActorRef<Signal>,
        event: SupervisionEvent,
        alarm: &mut Alarm,
    ) -> Result<(), ActorProcessingErr> {
        match event {
            SupervisionEvent::ActorStarted(cell) => self.child_of(&cell).iter().for_each(started),
            SupervisionEvent::ActorTerminated(cell, state, _) => {
                // The dead actor's files and sockets must be closed before its successor starts.
                drop(state);
                self.died(&cell, Error::unavailable("it stopped"))?;
            }
            SupervisionEvent::ActorFailed(cell, cause) => {
                let cause = match cause.downcast::<Error>() {
                    Ok(error) => *error,
                    Err(panic) => Error::unavailable(panic.to_string()),
                };
                self.died(&cell, cause)?;
            }
            SupervisionEvent::ProcessGroupChanged(_) => {}
        }
        self.review(&myself, alarm).await
    }
}

impl Branch {
    fn child_of(&self, cell: &ActorCell) -> Option<Arc<Child>> {
        self.0.children().into_iter().find(|child| child.life.lock().cell.as_ref() == Some(cell))
    }

    /// Schedules the restart of a child, or fails if it has crashed too often.
    fn died(&self, cell: &ActorCell, cause: Error) -> Result<()> {
        let Some(child) = self.child_of(cell) else { return Ok(()) };
        let (policy, now, actor) = (self.0.inner.policy, Instant::now(), child.path());
        let mut life = child.life.lock();
        life.cell = None;
        life.ended.cancel();
        let phase = life.phase;
        if phase == Phase::Retired {
            return Ok(());
        }
        life.phase = Phase::Waiting(now);
        if phase == Phase::Dying {
            return Ok(());
        }
        life.last_failure = Some(cause.to_string());
        if cause.message() == REQUESTED_PANIC {
            return Ok(());
        }
        if let Some(adder) = life.adder.take() {
            life.phase = Phase::Retired;
            _ = adder.send(Err(cause));
            return Ok(());
        }

        if matches!(phase, Phase::Running(since) if now - since >= policy.stable_after) {
            life.crashes_in_a_row = 0;
        }
        life.crashes += 1;
        life.crashes_in_a_row += 1;
        if let Some(backoff) = policy.backoff(life.crashes_in_a_row) {
            tracing::warn!(actor, cause = ?cause.message(), ?backoff, "an actor crashed");
            life.phase = Phase::Waiting(now + backoff);
            return Ok(());
        }
        let times = std::mem::take(&mut life.crashes_in_a_row);
        let escalation = cause.about(format_args!("{actor} failed {times} times in a row"));
        *self.0.inner.escalation.lock() = Some(escalation.clone());
        drop(life);
        self.0.kill_incarnations();
        Err(escalation)
    }

    async fn review(
        &self,
        myself: &ActorRef<Signal>,
        alarm: &mut Alarm,
    ) -> Result<(), ActorProcessingErr> {
        let children = self.0.children();
        let phases: Vec<_> = children.iter().map(|child| child.life.lock().phase).collect();
        let mut wake_at: Option<Instant> = None;
        for step in plan(self.0.inner.strategy, &phases, Instant::now()) {
            match step {
                Step::Start(index) => start(&children[index], myself.get_cell()).await?,
                Step::Kill(index) => children[index].kill("restarted with an earlier sibling"),
                Step::WakeAt(time) => wake_at = Some(wake_at.map_or(time, |other| other.min(time))),
            }
        }
        *alarm = Alarm(wake_at.map(|time| {
            let myself = myself.clone();
            let ring = async move {
                tokio::time::sleep_until(time).await;
                _ = myself.send_message(Signal::Review);
            };
            tokio::spawn(ring).abort_handle()
        }));
        Ok(())
    }
}

async fn start(child: &Child, parent: ActorCell) -> Result<(), ActorProcessingErr> {
    let incarnation = {
        let mut life = child.life.lock();
        if life.phase == Phase::Retired {
            return Ok(());
        }
        life.generation.0 += 1;
        life.ended = CancellationToken::new();
        let vitals = Arc::clone(&child.vitals);
        Incarnation { vitals, generation: life.generation, ended: life.ended.clone() }
    };
    if incarnation.generation.0 > 1 {
        let actor = child.path().to_owned();
        metrics::counter!("clewdb_actor_restarts_total", "actor" => actor).increment(1);
    }
    let cell = (child.launch)(parent, incarnation).await?;
    let mut life = child.life.lock();
    match life.phase {
        Phase::Retired => cell.kill(),
        _ => life.phase = Phase::Starting,
    }
    life.cell = Some(cell);
    Ok(())
}

fn started(child: &Arc<Child>) {
    let mut life = child.life.lock();
    if life.phase == Phase::Starting {
        life.phase = Phase::Running(Instant::now());
        if let Some(adder) = life.adder.take() {
            _ = adder.send(Ok(()));
        }
    }
}

/// Makes sure that a child of this supervisor's last incarnation is gone.
async fn bury_orphan(child: &Child) {
    let cell = child.life.lock().cell.clone();
    if let Some(cell) = cell {
        _ = cell.kill_and_wait(Some(KILL_GRACE)).await;
    }
    let mut life = child.life.lock();
    life.cell = None;
    life.ended.cancel();
    if life.phase == Phase::Dying {
        life.phase = Phase::Waiting(Instant::now());
    }
}
