//! One simulated node: a disk that outlives its crashes, and the shell that its actors would be.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use clewdb_protocol::peer::{NodeId, Peer};
use clewdb_protocol::version::{UnixMillis, Version, WriterId};
use rand::RngExt;
use rand::rngs::SmallRng;

use super::history::History;
use super::records::{Key, Operation, RecordMessage, Stream};
use crate::cluster::clock::{Clock, TimeSource};
use crate::cluster::ring::consensus::{Consensus, Ledger, Message, Output, Vote};
use crate::cluster::ring::{Body, ClusterMap, Config, Epoch};
use crate::cluster::swim::{Claim, Detector, Roster, Signal};

/// The true wall time at which every simulation begins.
pub(super) const BEGINNING: UnixMillis = UnixMillis(1_800_000_000_000);

#[derive(Debug)]
pub(super) struct VirtualTime {
    pub(super) micros: Arc<AtomicU64>,
    pub(super) shift_ms: AtomicI64,
}

impl TimeSource for VirtualTime {
    fn wall(&self) -> UnixMillis {
        let truth = BEGINNING.after(self.steady());
        UnixMillis(truth.0.saturating_add_signed(self.shift_ms.load(Relaxed)))
    }

    fn steady(&self) -> Duration {
        Duration::from_micros(self.micros.load(Relaxed))
    }
}

#[derive(Clone)]
pub(super) enum Content {
    Members(Body),
    Records(RecordMessage),
}

#[derive(Clone)]
pub(super) struct Letter {
    pub(super) from: NodeId,
    pub(super) addr: Arc<str>,
    pub(super) epoch: Epoch,
    pub(super) wall: UnixMillis,
    pub(super) content: Content,
}

#[derive(Clone)]
pub(super) struct Disk {
    pub(super) ledger: Ledger,
    pub(super) records: BTreeMap<Key, Version>,
}

pub(super) struct Node {
    pub(super) id: NodeId,
    pub(super) addr: Arc<str>,
    pub(super) disk: Disk,
    pub(super) time: Arc<VirtualTime>,
    pub(super) clock: Clock,
    pub(super) consensus: Consensus,
    pub(super) detector: Detector,
    pub(super) roster: Arc<Roster>,
    pub(super) operations: BTreeMap<u64, Operation>,
    pub(super) stream: Stream,
    pub(super) random: SmallRng,
    pub(super) outbox: Vec<(Peer, Content)>,
}

impl Node {
    pub(super) fn start(
        id: NodeId,
        disk: Disk,
        config: &Config,
        time: Arc<VirtualTime>,
        mut random: SmallRng,
    ) -> Self {
        let floor = disk.records.values().map(|version| version.time()).max().unwrap_or_default();
        let mut detector = Detector::new(id, config, random.random());
        detector.set_members(&disk.ledger.map);
        Self {
            id,
            addr: config.advertise.as_deref().unwrap().into(),
            clock: Clock::new(time.clone(), "", WriterId(random.random()), floor),
            consensus: Consensus::new(id, disk.ledger.clone(), random.random()),
            roster: Arc::default(),
            operations: BTreeMap::new(),
            stream: Stream::default(),
            outbox: Vec::new(),
            detector,
            disk,
            time,
            random,
        }
    }

    pub(super) fn map(&self) -> Arc<ClusterMap> {
        Arc::clone(&self.disk.ledger.map.0)
    }

    pub(super) fn now(&self) -> Duration {
        self.time.steady()
    }

    /// What a crash of the ring's owner alone, or a failed save, leaves.
    pub(super) fn reload_consensus(&mut self) {
        self.consensus = Consensus::new(self.id, self.disk.ledger.clone(), self.random.random());
        self.consensus.set_roster(Arc::clone(&self.roster));
    }

    pub(super) fn tick(&mut self) {
        self.detector.tick(self.now());
        if let Some(roster) = self.detector.take_roster() {
            self.roster = Arc::new(roster);
            self.consensus.set_roster(Arc::clone(&self.roster));
        }
        self.advance_records();
        if !self.consensus.is_idle() {
            self.consensus.tick(self.now());
        }
    }

    pub(super) fn receive(&mut self, letter: Letter, history: &mut History) {
        let Letter { from, addr, epoch, wall, content } = letter;
        let (map, now) = (self.map(), self.now());
        if from != self.id && map.is_voter(from) {
            self.clock.witness(from, wall);
        }
        if epoch > map.epoch && !matches!(content, Content::Members(Body::Map(_))) {
            history.reach("map caught up");
            self.consensus.catch_up(from, now);
        }
        match content {
            Content::Members(Body::Swim(packet)) => {
                if matches!(packet.signal, Signal::Nack(_)) {
                    history.reach("indirect probe failed");
                }
                if packet.updates.iter().any(|u| u.node == self.id && u.claim == Claim::Dead) {
                    history.reach("told of its own death");
                }
                self.detector.receive(from, addr, packet, now);
            }
            Content::Members(Body::Map(message)) => {
                match &message {
                    Message::Vote(_, Vote::Outbid(_)) => history.reach("ballot outbid"),
                    Message::Vote(_, Vote::Promise(_, Some(_))) => history.reach("map inherited"),
                    _ => {}
                }
                self.consensus.receive(from, message, now);
            }
            Content::Records(message) => self.serve(from, epoch, message, history),
        }
    }

    /// Acts on what the detector and the consensus have decided. `sender` has just been heard from.
    pub(super) fn act(&mut self, sender: Option<&Peer>, save_failure: f64, history: &mut History) {
        let packets = self.detector.take_packets().into_iter();
        self.outbox.extend(packets.map(|(to, packet)| (to, Content::Members(Body::Swim(packet)))));
        let Output { save, messages, outcomes } = self.consensus.take_output();
        if save.is_some() && self.random.random_bool(save_failure) {
            history.reach("save failed");
            return self.reload_consensus();
        }
        for (node, message) in messages {
            let to = sender.filter(|peer| peer.id == Some(node)).cloned().or(self.peer(node));
            self.outbox.extend(to.map(|to| (to, Content::Members(Body::Map(message)))));
        }
        history.outcomes.extend(outcomes);
        let Some(ledger) = save else { return };
        let former = std::mem::replace(&mut self.disk.ledger, ledger).map;
        let map = self.map();
        assert!(map.epoch >= former.epoch, "a node went back to an earlier map");
        if map.epoch > former.epoch {
            history.adopted(&map);
            self.detector.set_members(&map);
            self.clock.retain_witnesses(|node| map.is_voter(node));
            self.disk.records.retain(|key, _| map.owners(key.partition()).contains(self.id));
            // A clock far out can be told only while there are peers to compare it with.
            if map.ring_epoch > former.ring_epoch {
                self.time.shift_ms.store(0, Relaxed);
            }
        }
    }

    pub(super) fn peer(&self, node: NodeId) -> Option<Peer> {
        if node == self.id {
            return Some(Peer { id: Some(node), addr: Arc::clone(&self.addr) });
        }
        self.roster.peer(node).cloned().or_else(|| self.disk.ledger.map.peer(node))
    }
}
