//! The event loop: virtual time, the messages in flight, and the nodes' lives.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::admin::{Liveness, RingState};
use clewdb_protocol::peer::{ClusterId, NodeId, Peer};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::history::History;
use super::node::{Envelope, Node};
use super::{ms, secs};
use crate::cluster::consensus::{Ledger, Request};
use crate::cluster::membership::Config;
use crate::cluster::ring::{ChangeId, ClusterMap, MapChange};
use crate::testing::{Faults, Links};

/// A healthy local network.
pub(super) const CALM: Faults = Faults { loss: 0.0, duplication: 0.0, delay: ms(1), jitter: ms(2) };

enum Event {
    Tick(NodeId),
    Arrival(NodeId, Peer, Envelope),
}

pub(super) struct World {
    seed: u64,
    pub(super) random: SmallRng,
    pub(super) links: Links,
    pub(super) history: History,
    pub(super) running: BTreeMap<NodeId, Node>,
    pub(super) stopped: BTreeMap<NodeId, (Ledger, Arc<str>)>,
    /// The chance that saving a ledger fails.
    pub(super) save_failure: f64,
    /// Until when each node is starved of processor time, its events piling up.
    stalled: BTreeMap<NodeId, Duration>,
    now: Duration,
    /// By time, and then in the order of their making.
    events: BTreeMap<(Duration, u64), Event>,
    events_made: u64,
    tick: Duration,
}

pub(super) fn name(node: NodeId) -> String {
    format!("n{}", node.0)
}

impl World {
    /// A cluster of active nodes with the ids `0..size`. Each listens at its name.
    pub(super) fn new(seed: u64, size: u64) -> Self {
        let mut map = ClusterMap::found(ClusterId(seed), 3, NodeId(0), "n0", "n0");
        for node in (1..size).map(NodeId) {
            let mut member = map.members[&NodeId(0)].clone();
            (member.name, member.addr) = (name(node).into(), name(node).into());
            map.members.insert(node, member);
        }
        let mut random = SmallRng::seed_from_u64(seed);
        let mut world = Self {
            seed,
            links: Links::new(random.random()),
            random,
            history: History::default(),
            running: BTreeMap::new(),
            stopped: BTreeMap::new(),
            save_failure: 0.0,
            stalled: BTreeMap::new(),
            now: Duration::ZERO,
            events: BTreeMap::new(),
            events_made: 0,
            tick: Config::default().timing().tick(),
        };
        world.links.faults = CALM;
        world.history.adopted(&Arc::new(map));
        world.start_newcomers();
        world
    }

    pub(super) fn now(&self) -> Duration {
        self.now
    }

    /// Starts the members that have never run, as their seed's welcome would.
    pub(super) fn start_newcomers(&mut self) {
        let map = self.history.latest_map();
        for (&node, member) in &map.members {
            if !self.running.contains_key(&node) && !self.stopped.contains_key(&node) {
                let ledger = Ledger::new(Arc::clone(&map));
                self.stopped.insert(node, (ledger, Arc::clone(&member.addr)));
                self.restart(node, None);
                let phase = self.tick.mul_f64(self.random.random());
                self.schedule(phase, Event::Tick(node));
            }
        }
    }

    pub(super) fn kill(&mut self, node: NodeId) {
        if let Some(Node { ledger, addr, .. }) = self.running.remove(&node) {
            self.stopped.insert(node, (ledger, addr));
        }
    }

    /// Starts a stopped node, at `moved_to` or where it was. Its seed is the founder's first address.
    pub(super) fn restart(&mut self, node: NodeId, moved_to: Option<String>) {
        let Some((ledger, addr)) = self.stopped.remove(&node) else { return };
        let advertise = Some(moved_to.unwrap_or_else(|| addr.to_string()));
        let config = Config { advertise, seeds: vec![name(NodeId(0))], ..Config::default() };
        let random = SmallRng::seed_from_u64(self.random.random());
        self.running.insert(node, Node::start(node, ledger, &config, random));
    }

    pub(super) fn stall(&mut self, node: NodeId, span: Duration) {
        let until = self.now() + span;
        self.stalled.entry(node).and_modify(|at| *at = until.max(*at)).or_insert(until);
    }

    pub(super) fn propose(&mut self, through: NodeId, change: MapChange) -> Request {
        let request = Request {
            id: ChangeId(self.random.random()),
            change,
            since: self.running[&through].map().epoch,
            repeated: false,
            deadline: self.now() + secs(5),
        };
        let now = self.now;
        self.with(through, None, |node, _| node.consensus.propose(request.clone(), now));
        request
    }

    /// Lets a running node take one step, and posts what it sends.
    pub(super) fn with(
        &mut self,
        id: NodeId,
        sender: Option<Peer>,
        step: impl FnOnce(&mut Node, &mut History),
    ) {
        let Some(node) = self.running.get_mut(&id) else { return };
        step(node, &mut self.history);
        let outbox = node.act(sender.as_ref(), self.save_failure, &mut self.history);
        let (addr, epoch) = (Arc::clone(&node.addr), node.map().epoch);
        for (to, body) in outbox {
            self.history.messages += 1;
            let receiver = to.id.unwrap_or(NodeId(0));
            let envelope = Envelope { from: id, addr: Arc::clone(&addr), epoch, body };
            for delay in self.links.deliveries(id, receiver) {
                self.schedule(delay, Event::Arrival(receiver, to.clone(), envelope.clone()));
            }
        }
    }

    pub(super) fn run_for(&mut self, span: Duration) {
        let end = self.now() + span;
        while let Some(next) = self.events.first_entry().filter(|next| next.key().0 <= end) {
            let ((at, _), event) = next.remove_entry();
            self.now = at;
            self.dispatch(event);
        }
        self.now = end;
    }

    /// Runs until `holds`, and says how long that took.
    pub(super) fn run_until(
        &mut self,
        what: &str,
        limit: Duration,
        mut holds: impl FnMut(&mut Self) -> bool,
    ) -> Duration {
        let start = self.now();
        while !holds(self) {
            assert!(self.now() < start + limit, "not within {limit:?}: {what}");
            self.run_for(ms(50));
        }
        self.now() - start
    }

    /// Whether every other running node believes this of `node`.
    pub(super) fn all_see(&self, node: NodeId, liveness: Liveness) -> bool {
        self.running.values().all(|n| n.id == node || n.roster.liveness(node) == liveness)
    }

    /// Whether all members run, have the latest map, and see each other alive where they are.
    pub(super) fn is_settled(&self) -> bool {
        let map = self.history.latest_map();
        let knows = |node: &Node, peer: &NodeId| {
            let addr = self.running.get(peer).map(|peer| &peer.addr);
            node.roster.is_alive(*peer) && node.peer(*peer).as_ref().map(|peer| &peer.addr) == addr
        };
        let agrees = |node: &Node| {
            node.map().epoch == map.epoch
                && node.consensus.is_idle()
                && map.members.keys().all(|peer| knows(node, peer))
        };
        map.in_state(RingState::Leaving).next().is_none()
            && map.members.keys().all(|node| self.running.get(node).is_some_and(agrees))
    }

    fn dispatch(&mut self, event: Event) {
        let (Event::Tick(id) | Event::Arrival(id, ..)) = event;
        if let Some(&until) = self.stalled.get(&id).filter(|&&until| until > self.now()) {
            return self.schedule(until - self.now(), event);
        }
        let now = self.now;
        match event {
            Event::Tick(_) => {
                self.with(id, None, |node, _| node.tick(now));
                self.schedule(self.tick, event);
            }
            Event::Arrival(_, to, envelope) => {
                if self.running.get(&id).is_some_and(|node| node.addr == to.addr) {
                    let sender = Peer { id: Some(envelope.from), addr: Arc::clone(&envelope.addr) };
                    self.with(id, Some(sender), |node, history| {
                        node.receive(envelope, now, history)
                    });
                }
            }
        }
    }

    fn schedule(&mut self, delay: Duration, event: Event) {
        self.events_made += 1;
        let delay = Duration::from_micros(delay.as_nanos().div_ceil(1000) as u64);
        self.events.insert((self.now() + delay, self.events_made), event);
    }
}

impl Drop for World {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the simulation failed with seed {} at {:?}", self.seed, self.now());
        }
    }
}
