//! The `ring-owner` actor: it runs [`Consensus`], and saves the ledger before it sends anything.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::peer::{NodeId, Peer};
use clewdb_protocol::version::HybridTime;
use clewdb_protocol::{Error, Result};

use super::wire::Body;
use super::{Shared, store};
use crate::cluster::consensus::{Consensus, Ledger, Message, Output, Request, TICK};
use crate::cluster::ring::{ChangeId, MapChange};
use crate::supervision::{Context, Reply, Worker};

/// How often the clock is saved, and an outdated name or address in the map is put right.
const UPKEEP: Duration = Duration::from_secs(5);

pub(super) enum OwnerMessage {
    Propose(Request, Reply<Result<()>>),
    /// With the address that the sender gave, since it may be no member.
    Peer {
        from: NodeId,
        addr: Arc<str>,
        message: Message,
    },
    /// This peer has a later map.
    Behind(NodeId),
    /// This node has made a new progress report.
    Reported,
    Tick,
    Upkeep,
}

/// Owns the ledger, and publishes each map once it is on disk.
///
/// A crash loses the changes being proposed, which their callers repeat under the same ids, and the
/// peers' progress reports, which they repeat by themselves. The ledger is read back from storage.
pub(super) struct Owner {
    shared: Arc<Shared>,
    consensus: Consensus,
    saved: Ledger,
    saved_clock: HybridTime,
    callers: BTreeMap<ChangeId, Reply<Result<()>>>,
    ticking: bool,
    has_warned_of_skew: bool,
    epoch: metrics::Gauge,
    feature_level: metrics::Gauge,
    skew: metrics::Gauge,
    skewed: metrics::Gauge,
}

impl Owner {
    pub(super) fn recover(shared: Arc<Shared>, context: &Context<OwnerMessage>) -> Result<Self> {
        let missing = || Error::unavailable("the cluster map is missing from storage");
        let (_, saved) = store::load_ledger(&shared.storage)?.ok_or_else(missing)?;
        let (mut reports, notifier) = (shared.report.subscribe(), context.clone());
        context.spawn(async move {
            while reports.changed().await.is_ok() {
                notifier.notify(OwnerMessage::Reported);
                tokio::time::sleep(TICK).await;
            }
        });
        context.notify(OwnerMessage::Upkeep);
        context.every(UPKEEP, || OwnerMessage::Upkeep);
        let owner = Self {
            consensus: Consensus::new(shared.id, saved.clone(), rand::random()),
            saved,
            saved_clock: shared.clock.latest(),
            callers: BTreeMap::new(),
            ticking: false,
            has_warned_of_skew: false,
            epoch: metrics::gauge!("clewdb_cluster_epoch"),
            feature_level: metrics::gauge!("clewdb_cluster_feature_level"),
            skew: metrics::gauge!("clewdb_clock_skew_seconds"),
            skewed: metrics::gauge!("clewdb_clock_skewed"),
            shared,
        };
        owner.publish();
        Ok(owner)
    }

    async fn upkeep(&mut self, now: Duration, context: &Context<OwnerMessage>) {
        let (distance, skew) = self.shared.clock.skew().unzip();
        self.skew.set(distance.unwrap_or_default().as_secs_f64());
        self.skewed.set(f64::from(u8::from(self.shared.clock.check().is_err())));
        if !std::mem::replace(&mut self.has_warned_of_skew, skew.is_some()) {
            skew.iter().for_each(|skew| tracing::warn!("{skew}"));
        }
        context
            .report_trouble(skew.or(self.saved.map.check_standing(self.shared.id).err()).as_ref());
        self.save_clock().await;
        if let Some(change) = self.shared.correction() {
            let (id, since) = (ChangeId(rand::random()), self.saved.map.epoch);
            let request = Request { id, change, since, repeated: false, deadline: now + UPKEEP };
            self.consensus.propose(request, now);
        }
    }

    /// Storage knows the versions that it holds. This adds those that only other nodes do.
    async fn save_clock(&mut self) {
        let (clock, latest) = (&self.shared.clock, self.shared.clock.latest());
        if latest > self.saved_clock
            && clock.check().is_ok()
            && store::save_clock(&self.shared.storage, latest).await.is_ok()
        {
            self.saved_clock = latest;
        }
    }

    async fn act(&mut self, sender: Option<Peer>, context: &Context<OwnerMessage>) {
        let Output { save, messages, outcomes } = self.consensus.take_output();
        if let Some(ledger) = save {
            if let Err(cause) =
                store::save_ledger(&self.shared.storage, self.shared.id, &ledger).await
            {
                context.report_trouble(Some(&cause));
                return self.roll_back(&cause.about("cannot save the cluster map"));
            }
            self.saved = ledger;
        }
        // Looked up first, because the new map may lack a node that is to hear of it.
        let address = |node| {
            let sender = sender.as_ref().filter(|sender| sender.id == Some(node));
            sender.cloned().or_else(|| self.shared.peer(node)).or_else(|| self.saved.map.peer(node))
        };
        let messages: Vec<_> = messages.into_iter().map(|(to, m)| (address(to), m)).collect();
        self.publish();
        for (to, message) in messages {
            if let Some(to) = to {
                self.shared.send(&to, Body::Map(message));
            }
        }
        for (id, outcome) in outcomes {
            if let Some(caller) = self.callers.remove(&id) {
                caller.send(outcome);
            }
        }
    }

    /// Forgets what could not be saved, of which no peer has heard. A full disk is no reason to
    /// crash: the node goes on with the map it has.
    fn roll_back(&mut self, cause: &Error) {
        self.consensus = Consensus::new(self.shared.id, self.saved.clone(), rand::random());
        let failure = match self.saved.map.voters().eq([self.shared.id]) {
            true => cause.clone(),
            false => Error::outcome_unknown(format!("{cause}; the change may still take effect")),
        };
        for caller in std::mem::take(&mut self.callers).into_values() {
            caller.send(Err(failure.clone()));
        }
    }

    fn publish(&self) {
        let (shared, map) = (&self.shared, &self.saved.map.0);
        let mut ring_change = shared.ring_change.lock();
        *ring_change = self.consensus.ring_change();
        self.epoch.set(map.epoch.0 as f64);
        self.feature_level.set(f64::from(map.feature_level.0));
        if map.feature_level > shared.maps.peek().feature_level {
            tracing::info!(level = map.feature_level.0, "the cluster's feature level has risen");
        }
        if map.epoch > shared.maps.peek().epoch {
            shared.maps.set(Arc::clone(map));
            shared.clock.set_voters(shared.id, |node| map.is_voter(node));
            match map.check_standing(shared.id) {
                Ok(()) => tracing::debug!(epoch = map.epoch.0, "adopted a cluster map"),
                Err(removal) => tracing::warn!("{removal}"),
            }
        }
    }
}

impl Shared {
    /// The change that would bring this node's name and address in the map up to date.
    pub(super) fn correction(&self) -> Option<MapChange> {
        let map = self.maps.peek();
        let member = map.members.get(&self.id)?;
        (*member.name != *self.name || member.addr != self.addr).then(|| MapChange::Describe {
            node: self.id,
            name: self.name.clone(),
            addr: self.addr.to_string(),
        })
    }
}

impl Worker for Owner {
    type Message = OwnerMessage;

    async fn handle(
        &mut self,
        message: OwnerMessage,
        context: &Context<OwnerMessage>,
    ) -> Result<()> {
        let now = self.shared.steady();
        self.consensus.set_roster(self.shared.rosters.get());
        if let Some(report) = *self.shared.report.borrow() {
            self.consensus.report(report, now);
        }
        let mut sender = None;
        match message {
            OwnerMessage::Propose(request, caller) => {
                self.callers.insert(request.id, caller);
                self.consensus.propose(request, now);
            }
            OwnerMessage::Peer { from, addr, message } => {
                sender = Some(Peer { id: Some(from), addr });
                self.consensus.receive(from, message, now);
            }
            OwnerMessage::Behind(from) => self.consensus.catch_up(from, now),
            OwnerMessage::Reported => {}
            OwnerMessage::Tick => {
                self.ticking = false;
                self.consensus.tick(now);
            }
            OwnerMessage::Upkeep => self.upkeep(now, context).await,
        }
        self.act(sender, context).await;
        if !self.ticking && !self.consensus.is_idle() {
            self.ticking = true;
            context.after(TICK, OwnerMessage::Tick);
        }
        Ok(())
    }

    async fn stop(&mut self) {
        self.save_clock().await;
    }
}
