//! One simulated node: a ledger that outlives its crashes, and what its two actors would do.

use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::peer::{NodeId, Peer};
use rand::RngExt;
use rand::rngs::SmallRng;

use super::history::History;
use crate::cluster::consensus::{Consensus, Ledger, Message, Output, Report, Vote};
use crate::cluster::membership::Config;
use crate::cluster::ring::{ClusterMap, Epoch, Roster};
use crate::cluster::swim::{Claim, Detector, Packet, Signal};

/// The chance at each tick that a receiver in a ring change has got its data.
const STREAMED: f64 = 0.2;

#[derive(Clone)]
pub(super) enum Body {
    Swim(Packet),
    Map(Message),
}

#[derive(Clone)]
pub(super) struct Envelope {
    pub(super) from: NodeId,
    pub(super) addr: Arc<str>,
    pub(super) epoch: Epoch,
    pub(super) body: Body,
}

pub(super) struct Node {
    pub(super) id: NodeId,
    pub(super) addr: Arc<str>,
    /// What is on its disk.
    pub(super) ledger: Ledger,
    pub(super) consensus: Consensus,
    detector: Detector,
    pub(super) roster: Arc<Roster>,
    /// The ring change for which it has its data. A crash loses this.
    streamed: Option<Epoch>,
    random: SmallRng,
}

impl Node {
    pub(super) fn start(id: NodeId, ledger: Ledger, config: &Config, mut random: SmallRng) -> Self {
        let mut detector = Detector::new(id, config.detector(), random.random());
        detector.set_members(&ledger.map);
        Self {
            id,
            addr: config.advertise.as_deref().unwrap().into(),
            consensus: Consensus::new(id, ledger.clone(), random.random()),
            roster: Arc::default(),
            streamed: None,
            detector,
            ledger,
            random,
        }
    }

    pub(super) fn map(&self) -> Arc<ClusterMap> {
        Arc::clone(&self.ledger.map.0)
    }

    /// What a crash of the ring's owner alone, or a failed save, leaves.
    pub(super) fn reload_consensus(&mut self) {
        self.consensus = Consensus::new(self.id, self.ledger.clone(), self.random.random());
        self.consensus.set_roster(Arc::clone(&self.roster));
    }

    pub(super) fn has_streamed(&self) -> bool {
        self.streamed == Some(self.ledger.map.ring_epoch)
    }

    pub(super) fn tick(&mut self, now: Duration) {
        self.detector.tick(now);
        if let Some(roster) = self.detector.take_roster() {
            self.roster = Arc::new(roster);
            self.consensus.set_roster(Arc::clone(&self.roster));
        }
        let ring_epoch = self.ledger.map.ring_epoch;
        if self.has_streamed() {
            self.consensus.report(Report::new(ring_epoch, 1.0, true), now);
        } else if self.random.random_bool(STREAMED) {
            self.streamed = Some(ring_epoch);
        }
        if !self.consensus.is_idle() {
            self.consensus.tick(now);
        }
    }

    pub(super) fn receive(&mut self, envelope: Envelope, now: Duration, history: &mut History) {
        let Envelope { from, addr, epoch, body } = envelope;
        match body {
            Body::Swim(packet) => {
                if epoch > self.ledger.map.epoch {
                    history.reach("map caught up");
                    self.consensus.catch_up(from, now);
                }
                if matches!(packet.signal, Signal::Nack(_)) {
                    history.reach("indirect probe failed");
                }
                if packet.updates.iter().any(|u| u.node == self.id && u.claim == Claim::Dead) {
                    history.reach("told of its own death");
                }
                self.detector.receive(from, addr, packet, now);
            }
            Body::Map(message) => {
                match &message {
                    Message::Vote(_, Vote::Outbid(_)) => history.reach("ballot outbid"),
                    Message::Vote(_, Vote::Promise(_, Some(_))) => history.reach("map inherited"),
                    _ => {}
                }
                self.consensus.receive(from, message, now);
            }
        }
    }

    /// Saves what the consensus has decided, and returns what is to be sent. `sender` has just been
    /// heard from.
    pub(super) fn act(
        &mut self,
        sender: Option<&Peer>,
        save_failure: f64,
        history: &mut History,
    ) -> Vec<(Peer, Body)> {
        let packets = self.detector.take_packets().into_iter();
        let mut outbox: Vec<_> = packets.map(|(to, packet)| (to, Body::Swim(packet))).collect();
        let Output { save, messages, outcomes } = self.consensus.take_output();
        if save.is_some() && self.random.random_bool(save_failure) {
            history.reach("save failed");
            self.reload_consensus();
            return outbox;
        }
        for (node, message) in messages {
            let to = sender.filter(|peer| peer.id == Some(node)).cloned().or(self.peer(node));
            outbox.extend(to.map(|to| (to, Body::Map(message))));
        }
        history.outcomes.extend(outcomes);
        let Some(ledger) = save else { return outbox };
        let former = std::mem::replace(&mut self.ledger, ledger).map;
        let map = self.map();
        assert!(map.epoch >= former.epoch, "a node went back to an earlier map");
        if map.epoch > former.epoch {
            history.adopted(&map);
            self.detector.set_members(&map);
        }
        outbox
    }

    pub(super) fn peer(&self, node: NodeId) -> Option<Peer> {
        if node == self.id {
            return Some(Peer { id: Some(node), addr: Arc::clone(&self.addr) });
        }
        self.roster.peer(node).cloned().or_else(|| self.ledger.map.peer(node))
    }
}
