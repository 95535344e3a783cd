//! The failure detector: it takes packets and the time, and gives packets and a roster.
//!
//! It probes one peer each period, directly and then through others. A node that finds signs of its
//! own slowness (missing answers from everyone, being suspected, late ticks) lengthens its periods
//! rather than accuse its peers.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::peer::{NodeId, Peer};
use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use super::packet::{Claim, Incarnation, Packet, ProbeId, Signal, Update};
use super::table::Table;
use super::{Settings, Timing};
use crate::cluster::ring::{ClusterMap, Roster};

/// The peers that are asked to probe a silent node, and that are told rumours at each tick.
const FANOUT: usize = 3;
/// The peers that a starting node pings at once, so that they need not wait to find it back.
const GREETINGS: usize = 16;
/// The most by which ill health lengthens a period, in probe intervals.
const WORST_HEALTH: u32 = 4;
const RELAYS: usize = 256;
/// Probe intervals between exchanges of all beliefs, which mend what rumours missed.
const EXCHANGE_EVERY: u32 = 60;

struct Probe {
    id: ProbeId,
    target: NodeId,
    /// When to ask others, unless that has been done.
    ask_others_at: Option<Duration>,
    nacked: bool,
}

/// A ping made for another node.
struct Relay {
    asker: Peer,
    theirs: ProbeId,
    since: Duration,
    nacked: bool,
}

pub struct Detector {
    /// What this node says of itself.
    own: Update,
    timing: Timing,
    seeds: Vec<Arc<str>>,
    table: Table,
    /// Every peer, in the order of probing, and the position in it.
    order: Vec<NodeId>,
    cursor: usize,
    probe: Option<Probe>,
    relays: BTreeMap<ProbeId, Relay>,
    /// Lifeguard's local health multiplier: zero while this node sees no sign of its own slowness.
    health: u32,
    last_tick: Option<Duration>,
    next_probe: Duration,
    next_search: Duration,
    next_exchange: Duration,
    random: SmallRng,
    outbox: Vec<(Peer, Packet)>,
}

impl Detector {
    pub fn new(me: NodeId, Settings { addr, seeds, timing }: Settings, seed: u64) -> Self {
        Self {
            own: Update { node: me, incarnation: Incarnation(0), claim: Claim::Alive, addr },
            timing,
            seeds,
            table: Table::default(),
            order: Vec::new(),
            cursor: 0,
            probe: None,
            relays: BTreeMap::new(),
            health: 0,
            last_tick: None,
            next_probe: Duration::ZERO,
            next_search: Duration::ZERO,
            next_exchange: Duration::ZERO,
            random: SmallRng::seed_from_u64(seed),
            outbox: Vec::new(),
        }
    }

    /// Watches the members of `map`, or nobody if this node is not among them.
    pub fn set_members(&mut self, map: &ClusterMap) {
        let me = self.own.node;
        let is_member = map.members.contains_key(&me);
        let peers = map.members.iter().filter(|&(&node, _)| is_member && node != me);
        self.table.set_peers(peers.clone().map(|(&node, member)| (node, member.addr.clone())));
        // A map with the same members leaves the round as it is, so that no peer misses its turn.
        let known = |node: &NodeId| self.table.get(*node).is_some();
        if self.order.len() != peers.clone().count() || !self.order.iter().all(known) {
            self.order = peers.map(|(&node, _)| node).collect();
            self.order.shuffle(&mut self.random);
            self.cursor = 0;
        }
        if self.order.is_empty() {
            self.last_tick = None;
        }
    }

    /// Whether there is nobody to watch, so that ticks can stop.
    pub fn is_idle(&self) -> bool {
        self.order.is_empty()
    }

    pub fn take_packets(&mut self) -> Vec<(Peer, Packet)> {
        std::mem::take(&mut self.outbox)
    }

    /// The roster, if it has changed since it was last taken.
    pub fn take_roster(&mut self) -> Option<Roster> {
        std::mem::take(&mut self.table.changed).then(|| self.table.roster())
    }

    pub fn tick(&mut self, now: Duration) {
        if self.is_idle() {
            return;
        }
        let interval = self.timing.probe_interval;
        match self.last_tick.replace(now).map(|last| now.saturating_sub(last)) {
            None => self.greet(now),
            Some(pause) if pause > interval => {
                // The answers may be waiting in this node's own queues.
                self.table.discount(pause);
                self.probe = None;
                self.worsen();
            }
            Some(_) => {}
        }
        self.advance_probe(now);
        self.advance_relays(now);
        self.table.expire(now, self.timing.suspicion_timeout);
        if now >= self.next_search {
            self.next_search = now + interval;
            self.search_for_the_dead();
        }
        if now >= self.next_exchange {
            // An exchange grows with the cluster, so a large one has fewer.
            let period = interval * EXCHANGE_EVERY * (1 + self.order.len() as u32 / 128);
            self.next_exchange = now + period.mul_f64(self.random.random_range(0.5..1.5));
            self.pick_alive(1, None).iter().for_each(|peer| self.exchange(peer, Signal::Exchange));
        }
        if !self.table.rumours.is_empty() {
            self.pick_alive(FANOUT, None).iter().for_each(|peer| self.send(peer, Signal::Gossip));
        }
    }

    /// Takes a packet from `from`, which says that it listens at `addr`.
    pub fn receive(&mut self, from: NodeId, addr: Arc<str>, packet: Packet, now: Duration) {
        let sender = Peer { id: Some(from), addr: addr.clone() };
        let Packet { incarnation, signal, updates } = packet;
        if self.table.get(from).is_none() {
            // A stranger is new or removed. The answer tells it the epoch, and so which.
            if let Signal::Ping(id) = signal {
                self.post(&sender, Signal::Ack(id), Vec::new());
            }
            return;
        }
        let (was_dead, own_before) = (self.table.dead.contains(&from), self.own.incarnation);
        let introduction = Update { node: from, incarnation, claim: Claim::Alive, addr };
        self.table.absorb(introduction.clone(), self.own.node, now);
        updates.into_iter().for_each(|update| self.hear(update, now));
        let sent_before = self.outbox.len();
        self.obey(&sender, signal, now);
        let answered = self.outbox[sent_before..].iter().any(|(to, _)| *to == sender);
        let belief = self.table.get(from).filter(|&belief| *belief != introduction).cloned();
        if was_dead && belief.is_none() {
            // It may bring back a whole side of a partition.
            self.exchange(&sender, Signal::Exchange);
        } else if belief.is_some() || (!answered && self.own.incarnation != own_before) {
            self.post(&sender, Signal::Gossip, belief.into_iter().collect());
        }
    }

    fn obey(&mut self, sender: &Peer, signal: Signal, now: Duration) {
        match signal {
            Signal::Ping(id) => self.send(sender, Signal::Ack(id)),
            Signal::Ack(id) => {
                if self.probe.take_if(|probe| probe.id == id).is_some() {
                    self.health = self.health.saturating_sub(1);
                } else if let Some(relay) = self.relays.remove(&id) {
                    self.send(&relay.asker, Signal::Ack(relay.theirs));
                }
            }
            Signal::PingFor(theirs, target) => {
                if let Some(peer) = self.table.peer(target).filter(|_| self.relays.len() < RELAYS) {
                    let relay = Relay { asker: sender.clone(), theirs, since: now, nacked: false };
                    let id = self.ping(&peer);
                    self.relays.insert(id, relay);
                }
            }
            Signal::Nack(id) => {
                if let Some(probe) = self.probe.as_mut().filter(|probe| probe.id == id) {
                    probe.nacked = true;
                }
            }
            Signal::Gossip => {}
            Signal::Exchange => self.exchange(sender, Signal::Gossip),
        }
    }

    fn hear(&mut self, update: Update, now: Duration) {
        if update.node != self.own.node {
            self.table.absorb(update, self.own.node, now);
        } else if update.incarnation >= self.own.incarnation {
            // A restarted node begins at zero, and learns here how far it had come.
            self.own.incarnation = update.incarnation;
            if update != self.own {
                self.own.incarnation.0 = update.incarnation.0.saturating_add(1);
                self.table.rumours.spread(self.own.clone());
            }
            if matches!(update.claim, Claim::Suspect { .. }) {
                self.worsen();
            }
        }
    }

    fn greet(&mut self, now: Duration) {
        self.next_probe = now + self.timing.probe_interval;
        for peer in self.pick_alive(GREETINGS, None) {
            self.ping(&peer);
        }
    }

    fn advance_probe(&mut self, now: Duration) {
        if let Some(probe) = &mut self.probe
            && probe.ask_others_at.take_if(|at| now >= *at).is_some()
        {
            let (id, target) = (probe.id, probe.target);
            for helper in self.pick_alive(FANOUT, Some(target)) {
                self.send(&helper, Signal::PingFor(id, target));
            }
            // However late this tick was, the helpers get their share of the period.
            self.next_probe = self.next_probe.max(now + self.period() / 2);
        }
        if now < self.next_probe {
            return;
        }
        if let Some(failed) = self.probe.take() {
            if !failed.nacked {
                self.worsen();
            }
            self.accuse(failed.target, now);
        }
        self.next_probe = now + self.period();
        if let Some((target, peer)) = self.next_target() {
            let (id, ask_others_at) = (self.ping(&peer), Some(now + self.period() * 2 / 5));
            self.probe = Some(Probe { id, target, ask_others_at, nacked: false });
        }
    }

    fn accuse(&mut self, node: NodeId, now: Duration) {
        let (Some(belief), Some(peer)) = (self.table.get(node), self.table.peer(node)) else {
            return;
        };
        let update = Update { claim: Claim::Suspect { by: self.own.node }, ..belief.clone() };
        if self.table.absorb(update, self.own.node, now) {
            self.ping(&peer);
        }
    }

    fn advance_relays(&mut self, now: Duration) {
        let interval = self.timing.probe_interval;
        // A late answer is still passed on, for as long as the slowest asker would wait.
        self.relays.retain(|_, relay| now < relay.since + interval * (1 + WORST_HEALTH));
        let silent =
            self.relays.values_mut().filter(|r| !r.nacked && now >= r.since + interval / 5);
        let nack = |relay: &mut Relay| {
            relay.nacked = true;
            (relay.asker.clone(), Signal::Nack(relay.theirs))
        };
        for (asker, signal) in silent.map(nack).collect::<Vec<_>>() {
            self.send(&asker, signal);
        }
    }

    /// Pings a dead node, and a seed in case every address that this node knows is out of date.
    fn search_for_the_dead(&mut self) {
        if self.table.dead.is_empty() {
            return;
        }
        // Between them the living ping each dead node a few times a period, however many they are.
        let living = self.order.len() + 1 - self.table.dead.len();
        let chance = (FANOUT * self.table.dead.len()) as f64 / living as f64;
        if !self.random.random_bool(chance.min(1.0)) {
            return;
        }
        let index = self.random.random_range(0..self.table.dead.len());
        let dead = self.table.dead.iter().nth(index).and_then(|&node| self.table.peer(node));
        let seed = self.seeds.choose(&mut self.random).cloned().map(|addr| Peer { id: None, addr });
        for peer in dead.iter().chain(&seed) {
            self.ping(peer);
        }
    }

    /// Goes round the peers in a fresh random order each time, so that none waits long for a probe.
    fn next_target(&mut self) -> Option<(NodeId, Peer)> {
        for _ in 0..2 * self.order.len() {
            if self.cursor >= self.order.len() {
                self.order.shuffle(&mut self.random);
                self.cursor = 0;
            }
            let node = self.order[self.cursor];
            self.cursor += 1;
            if !self.table.dead.contains(&node) {
                return Some((node, self.table.peer(node)?));
            }
        }
        None
    }

    fn pick_alive(&mut self, count: usize, except: Option<NodeId>) -> Vec<Peer> {
        let start = self.random.random_range(0..self.order.len().max(1));
        let (before, after) = self.order.split_at(start);
        let alive = |node: &&NodeId| Some(**node) != except && self.table.is_alive(**node);
        let chosen = after.iter().chain(before).filter(alive).take(count);
        chosen.filter_map(|&node| self.table.peer(node)).collect()
    }

    fn period(&self) -> Duration {
        self.timing.probe_interval * (1 + self.health)
    }

    fn worsen(&mut self) {
        self.health = (self.health + 1).min(WORST_HEALTH);
    }

    fn ping(&mut self, to: &Peer) -> ProbeId {
        // At random, so that an answer meant for this node before a restart matches nothing.
        let id = ProbeId(self.random.random());
        self.send(to, Signal::Ping(id));
        id
    }

    fn exchange(&mut self, to: &Peer, signal: Signal) {
        self.post(to, signal, self.table.news().cloned().collect());
    }

    /// Adds rumours, and what is held against the receiver, which only it can refute.
    fn send(&mut self, to: &Peer, signal: Signal) {
        let belief = to.id.and_then(|node| self.table.get(node)).cloned();
        let updates = match belief {
            Some(belief) if belief.claim == Claim::Alive => {
                self.table.rumours.tell(self.order.len())
            }
            accusation => accusation.into_iter().collect(),
        };
        self.post(to, signal, updates);
    }

    fn post(&mut self, to: &Peer, signal: Signal, updates: Vec<Update>) {
        let packet = Packet { incarnation: self.own.incarnation, signal, updates };
        self.outbox.push((to.clone(), packet));
    }
}
