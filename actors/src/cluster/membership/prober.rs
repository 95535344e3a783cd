//! The `swim-prober` actor: it runs the [`Detector`].

use std::sync::Arc;

use clewdb_protocol::Result;
use clewdb_protocol::admin::Liveness;
use clewdb_protocol::peer::NodeId;

use super::Shared;
use super::reachability::Reachability;
use super::wire::Body;
use crate::cluster::ring::Roster;
use crate::cluster::swim::{Detector, Packet};
use crate::supervision::{Context, Worker};

pub(super) enum ProberMessage {
    Packet { from: NodeId, addr: Arc<str>, packet: Packet },
    MapChanged,
    Tick,
}

/// Owns this node's beliefs about its peers, and publishes them as the roster.
///
/// A crash loses those beliefs. The next incarnation holds every member alive, and learns better
/// from its first exchange with a peer and from its own probes.
pub(super) struct Prober {
    shared: Arc<Shared>,
    detector: Detector,
    reachability: Reachability,
    ticking: bool,
    not_alive: metrics::Gauge,
    suspected: metrics::Counter,
    declared_dead: metrics::Counter,
}

impl Prober {
    pub(super) fn recover(shared: Arc<Shared>, context: &Context<ProberMessage>) -> Self {
        let mut maps = shared.maps.subscribe();
        maps.mark_changed();
        let notifier = context.clone();
        context.spawn(async move {
            while maps.changed().await.is_ok() {
                notifier.notify(ProberMessage::MapChanged);
            }
        });
        let detector = Detector::new(shared.id, shared.config.detector(), rand::random());
        let not_alive = metrics::gauge!("clewdb_cluster_unreachable_nodes");
        let verdicts = |to| metrics::counter!("clewdb_cluster_verdicts_total", "liveness" => to);
        let (suspected, declared_dead) = (verdicts("suspect"), verdicts("dead"));
        let reachability = Reachability::default();
        Self { shared, detector, reachability, ticking: false, not_alive, suspected, declared_dead }
    }

    fn publish(&self, roster: Roster) {
        let (former, map) = (self.shared.rosters.get(), self.shared.maps.get());
        for (node, liveness) in roster.iter() {
            if liveness != former.liveness(node) {
                tracing::info!(node = ?map.name_of(node), %liveness, "a peer's liveness changed");
                self.suspected.increment(u64::from(liveness == Liveness::Suspect));
                self.declared_dead.increment(u64::from(liveness == Liveness::Dead));
            }
        }
        self.not_alive
            .set(roster.iter().filter(|&(node, _)| !roster.is_alive(node)).count() as f64);
        if roster != *former {
            self.shared.rosters.set(Arc::new(roster));
        }
    }
}

impl Worker for Prober {
    type Message = ProberMessage;

    async fn handle(
        &mut self,
        message: ProberMessage,
        context: &Context<ProberMessage>,
    ) -> Result<()> {
        let now = self.shared.steady();
        let mut changed = matches!(message, ProberMessage::MapChanged);
        match message {
            ProberMessage::Packet { from, addr, packet } => {
                self.detector.receive(from, addr, packet, now);
            }
            ProberMessage::MapChanged => self.detector.set_members(&self.shared.maps.get()),
            ProberMessage::Tick => {
                self.ticking = false;
                self.detector.tick(now);
            }
        }
        if let Some(roster) = self.detector.take_roster() {
            self.publish(roster);
            changed = true;
        }
        if changed {
            self.reachability.observe(&self.shared.maps.peek(), &self.shared.rosters.peek());
        }
        if let Some(report) = self.reachability.report(now) {
            tracing::warn!("{report}");
        }
        for (to, packet) in self.detector.take_packets() {
            self.shared.send(&to, Body::Swim(packet));
        }
        if !self.ticking && !self.detector.is_idle() {
            self.ticking = true;
            context.after(self.shared.config.timing().tick(), ProberMessage::Tick);
        }
        Ok(())
    }
}
