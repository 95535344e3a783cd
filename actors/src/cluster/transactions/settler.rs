//! The `transaction-settler` actor.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::admin::RingState;
use clewdb_protocol::feature::Feature;
use clewdb_protocol::version::{HybridTime, UnixMillis};
use clewdb_protocol::{Durability, Result};
use tokio::time::Instant;

use super::Transactions;
use crate::cluster::intents::{AttemptId, Fate, Intent};
use crate::cluster::quorum::Attempt;
use crate::cluster::replica::Step;
use crate::cluster::transfer::step_deadline;
use crate::supervision::{Capacity, Context, Handle, Supervisor, Worker};

const TICK: Duration = Duration::from_millis(200);
const SETTLED_AT_ONCE: usize = 256;
/// After this long an intent goes to the back of the line, and the trouble is reported.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(10);

enum Message {
    Tick,
    Settled(AttemptId, Result<()>),
    /// With the time below which no votes are left, if the sweep succeeded.
    Swept(Option<HybridTime>),
}

/// Settles the intents whose coordinators have not done so in time, keeps the leases of snapshots,
/// and erases the outcomes that nobody can need.
///
/// It owns only the work under way, all of which is safe to repeat. After a crash it finds the same
/// intents again.
struct Settler {
    node: Transactions,
    settling: BTreeSet<AttemptId>,
    /// Where the next look for overdue intents starts, so that none that is stuck starves the rest.
    last_begun: Option<AttemptId>,
    swept_below: HybridTime,
    /// `None` while a sweep is under way.
    next_sweep: Option<Instant>,
}

impl Transactions {
    pub(super) async fn start_settler(&self, branch: &Supervisor) -> Result<()> {
        let node = self.clone();
        let recover = move |context: Context<Message>| {
            context.every(TICK, || Message::Tick);
            let (settling, last_begun, swept_below) = Default::default();
            let next_sweep = Some(Instant::now());
            std::future::ready(Ok(Settler {
                node: node.clone(),
                settling,
                last_begun,
                swept_below,
                next_sweep,
            }))
        };
        branch.add("transaction-settler", &Handle::new(Capacity::messages(1)), recover).await
    }

    async fn settle(&self, intent: &Arc<Intent>) -> Result<()> {
        let deadline = Instant::now() + SETTLE_TIMEOUT;
        let decree = self.resolve((intent.attempt.commit, intent.home), deadline).await?;
        let fate = Fate::of(intent.attempt, decree);
        self.0
            .replica
            .settle(intent, fate, Durability::Synced, Instant::now() + SETTLE_TIMEOUT)
            .await?;
        self.0.meters.settled.increment(1);
        Ok(())
    }

    /// Erases this node's votes below `time`, if every node of the ring can do without them.
    async fn sweep(&self, time: HybridTime) -> Result<bool> {
        let super::Inner { membership, replica, coordinator, .. } = &*self.0;
        if !replica.decrees().holds_any_below(time).await? {
            return Ok(true);
        }
        let map = membership.map();
        let in_ring = map.members.iter().filter(|(_, it)| it.state != RingState::None && !it.lost);
        let (nodes, step) =
            (Vec::from_iter(in_ring.map(|(&node, _)| node)), Step::ReleaseOutcomes(time));
        let told = coordinator.quorum().tell_all(&map, &nodes, step, step_deadline()).await?;
        if matches!(told, Attempt::Stale) {
            return Ok(false);
        }
        replica.decrees().forget_below(time, step_deadline()).await?;
        self.0.meters.sweeps.increment(1);
        Ok(true)
    }
}

impl Settler {
    fn settle_overdue(&mut self, context: &Context<Message>) {
        let (mut intents, now) = (self.node.0.replica.intents().all(), Instant::now());
        self.node.0.meters.pending.set(intents.len() as f64);
        if intents.is_empty() {
            context.report_trouble(None);
        }
        let passed = intents.partition_point(|intent| Some(intent.attempt) <= self.last_begun);
        intents.rotate_left(passed);
        for intent in intents.into_iter().filter(|intent| intent.is_overdue(now)) {
            if self.settling.len() < SETTLED_AT_ONCE && self.settling.insert(intent.attempt) {
                self.last_begun = Some(intent.attempt);
                let (node, actor) = (self.node.clone(), context.clone());
                context.spawn(async move {
                    let settled = tokio::select! {
                        biased;
                        // The coordinator may still be first.
                        () = intent.settled() => Ok(()),
                        settled = node.settle(&intent) => settled,
                    };
                    actor.notify(Message::Settled(intent.attempt, settled));
                });
            }
        }
    }

    /// The time moves in whole periods, so that all nodes seal the same one.
    fn sweep_if_due(&mut self, context: &Context<Message>) {
        let super::Inner { membership, config, .. } = &*self.node.0;
        let is_due = self.next_sweep.is_some_and(|at| at <= Instant::now())
            && membership.allows(Feature::Transactions)
            && membership.standing().is_ok();
        let Some(now) = membership.clock().expiry_time().filter(|_| is_due) else { return };
        let period = UnixMillis(0).after(config.retention).0.max(1);
        // A floor never comes down, and every later id is above the latest time.
        let time = HybridTime::at(UnixMillis((now.0 / period).saturating_sub(1) * period));
        let time = time.min(HybridTime(membership.clock().latest().0.saturating_add(1)));
        if time > self.swept_below {
            self.next_sweep = None;
            let (node, actor) = (self.node.clone(), context.clone());
            context.spawn(async move {
                let swept = node.sweep(time).await;
                let swept =
                    swept.inspect_err(|cause| tracing::debug!(%cause, "outcomes are kept for now"));
                actor.notify(Message::Swept(swept.is_ok_and(|done| done).then_some(time)));
            });
        }
    }
}

impl Worker for Settler {
    type Message = Message;

    async fn handle(&mut self, message: Message, context: &Context<Message>) -> Result<()> {
        match message {
            Message::Tick => {
                self.settle_overdue(context);
                self.node.0.coordinator.tend_cuts();
                self.node.0.replica.expire_cuts();
                self.sweep_if_due(context);
            }
            Message::Settled(attempt, outcome) => {
                self.settling.remove(&attempt);
                if let Err(cause) = outcome {
                    context.report_trouble(Some(&cause.about("a commit cannot be settled")));
                }
            }
            Message::Swept(below) => {
                self.swept_below = below.unwrap_or(self.swept_below);
                self.next_sweep = Some(Instant::now() + self.node.0.config.retention / 4);
            }
        }
        Ok(())
    }
}
