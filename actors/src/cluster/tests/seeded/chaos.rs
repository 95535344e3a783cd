//! Random faults under operators and clients who never stop, then healing and the final checks.
//!
//! `CLEWDB_SIM_SEED` replays one seed, and `CLEWDB_SIM_RUNS` tries that many from it.

use std::sync::atomic::Ordering::Relaxed;

use clewdb_protocol::admin::RingState;
use clewdb_protocol::peer::NodeId;
use clewdb_protocol::{ErrorKind, Schema};
use rand::RngExt;
use rand::seq::{IteratorRandom, SliceRandom};

use super::history::Branches;
use super::records::Key;
use super::world::{CALM, World, name};
use super::{ms, secs};
use crate::cluster::coordinator::Level;
use crate::cluster::ring::consensus::Request;
use crate::cluster::ring::{ChangeId, MapChange};
use crate::testing::Faults;

const STEPS: u32 = 1_200;
const YEAR_MS: i64 = 365 * 86_400_000;
const BRANCHES: [&str; 17] = [
    "address changed",
    "ballot outbid",
    "indirect probe failed",
    "join cancelled",
    "map caught up",
    "map inherited",
    "node activated",
    "node lost during a removal",
    "proposal repeated",
    "quorum lost",
    "quorum reached",
    "removal finished",
    "save failed",
    "skewed clock refused",
    "stale epoch fenced",
    "told of its own death",
    "unknown outcome applied",
];

struct Chaos {
    world: World,
    next_node: u64,
    /// Each collection is asked for once, under a name of its own.
    created: Vec<(ChangeId, String)>,
    /// The last of those requests, and its node.
    latest: Option<(NodeId, Request)>,
    far_clock: Option<NodeId>,
}

impl Chaos {
    fn any_running(&mut self) -> Option<NodeId> {
        self.world.running.keys().copied().choose(&mut self.world.random)
    }

    fn any_member(&mut self, state: RingState) -> Option<NodeId> {
        self.world.history.latest_map().in_state(state).choose(&mut self.world.random)
    }

    fn use_records(&mut self) -> Option<()> {
        let (node, key) = (self.any_running()?, Key::all().choose(&mut self.world.random)?);
        match self.world.random.random_bool(0.5) {
            true => self.world.with(node, None, |node, history| node.write(key, history)),
            false => {
                self.world.with(node, None, |n, history| n.read(key, Level::Majority, history))
            }
        }
        Some(())
    }

    fn operate(&mut self) -> Option<()> {
        let through = self.any_running()?;
        let change = match self.world.random.random_range(0..40) {
            0..4 if self.world.history.latest_map().members.len() < 7 => {
                self.next_node += 1;
                let node = NodeId(self.next_node);
                MapChange::Admit { node, name: name(node), addr: name(node) }
            }
            4..12 => MapChange::Join(name(self.any_member(RingState::None)?)),
            12..24 => MapChange::Activate(name(self.any_member(RingState::Joining)?)),
            24..26 => MapChange::Remove(name(self.any_member(RingState::Active)?)),
            26 => MapChange::ForceRemove(name(self.any_member(RingState::Active)?)),
            _ => {
                let name = format!("c{}", self.created.len());
                let change =
                    MapChange::CreateCollection { name: name.clone(), schema: Schema::new() };
                let request = self.world.propose(through, change);
                self.created.push((request.id, name));
                self.latest = Some((through, request));
                return Some(());
            }
        };
        self.world.propose(through, change);
        Some(())
    }

    /// Crashes the ring's owner under the latest request, whose caller then repeats it.
    fn interrupt(&mut self) -> Option<()> {
        let (through, request) = self.latest.take()?;
        if !self.world.history.outcomes.contains_key(&request.id) {
            self.world.with(through, None, |node, history| {
                history.reach("proposal repeated");
                node.reload_consensus();
                node.consensus.propose(Request { repeated: true, ..request }, node.now());
            });
        }
        Some(())
    }

    fn disturb(&mut self) -> Option<()> {
        let (node, other) = (self.any_running()?, self.any_running()?);
        let world = &mut self.world;
        match world.random.random_range(0..16) {
            0..3 => world.kill(node),
            3 => world.links.cut(node, other),
            4..6 => {
                let mut nodes: Vec<_> = world.running.keys().copied().collect();
                nodes.shuffle(&mut world.random);
                let (one, other) = nodes.split_at(world.random.random_range(0..nodes.len()));
                world.links.partition(one, other);
            }
            6..10 => world.links.heal(),
            10..12 => {
                let loss = world.random.random_range(0.0..0.3);
                let jitter = ms(world.random.random_range(1..300));
                world.links.faults = Faults { loss, jitter, duplication: 0.1, ..CALM };
            }
            12 => {
                let span = ms(world.random.random_range(100..3_000));
                world.stall(node, span);
            }
            13 => {
                let shift = world.random.random_range(-10_000..10_000);
                world.running[&node].time.shift_ms.store(shift, Relaxed);
            }
            14 => self.set_far_clock(node),
            // The map learns a new address only from a node that can reach a majority, so one node
            // moves at a time and a newcomer is sure to find some member.
            _ if world.is_settled() && world.history.latest_map().voters().count() > 2 => {
                world.history.reach("address changed");
                world.kill(node);
                let addr = format!("{}@{:?}", name(node), world.now());
                world.restart(node, Some(addr.clone()));
                world.propose(node, MapChange::Describe { node, name: name(node), addr });
            }
            _ => {}
        }
        Some(())
    }

    fn set_far_clock(&mut self, node: NodeId) {
        if let Some(former) = self.far_clock.replace(node).and_then(|n| self.world.running.get(&n))
        {
            former.time.shift_ms.store(0, Relaxed);
        }
        // Two clocks that were wrong by the same amount would vouch for each other.
        let shift = self.world.random.random_range(YEAR_MS..2 * YEAR_MS);
        let node = &self.world.running[&node];
        node.time.shift_ms.store(shift, Relaxed);
        // A node that has heard no peer has nothing to tell a wrong clock by.
        if node.clock.check().is_ok() {
            node.time.shift_ms.store(0, Relaxed);
        }
    }

    fn revive(&mut self) -> Option<()> {
        let node = self.world.stopped.keys().copied().choose(&mut self.world.random)?;
        self.world.restart(node, None);
        Some(())
    }

    fn heal(&mut self) {
        let world = &mut self.world;
        world.links.heal();
        (world.links.faults, world.save_failure) = (CALM, 0.0);
        for node in world.stopped.keys().copied().collect::<Vec<_>>() {
            world.restart(node, None);
        }
        world.running.values().for_each(|node| node.time.shift_ms.store(0, Relaxed));
        world.run_until("the cluster settles", secs(60), |world| {
            world.start_newcomers();
            let map = world.history.latest_map();
            let joining = map.in_state(RingState::Joining).next();
            if let Some(node) = joining.filter(|node| world.running[node].stream_is_done()) {
                world.propose(node, MapChange::Activate(name(node)));
            }
            joining.is_none() && world.is_settled()
        });
    }

    fn check_collections(&mut self) {
        let map = self.world.history.latest_map();
        for (id, name) in &self.created {
            let exists = map.collection(name).is_ok();
            match self.world.history.outcomes.get(id).cloned().map(|r| r.map_err(|e| e.kind())) {
                Some(Ok(())) => assert!(exists, "{name} was created, and is gone"),
                Some(Err(ErrorKind::Unavailable)) => assert!(!exists, "{name} was refused"),
                Some(Err(ErrorKind::OutcomeUnknown)) | None if exists => {
                    self.world.history.reach("unknown outcome applied");
                }
                Some(Err(ErrorKind::OutcomeUnknown)) | None => {}
                Some(Err(kind)) => panic!("{name} got {kind:?}, as if it was applied twice"),
            }
        }
    }

    fn check_records(&mut self) {
        let world = &mut self.world;
        let map = world.history.latest_map();
        let through = map.voters().next().unwrap();
        // Every clock is held against its peers again, and every late write lands.
        world.run_for(secs(5));
        for key in Key::all() {
            world.with(through, None, |node, history| node.read(key, Level::All, history));
        }
        world.run_for(secs(1));
        for key in Key::all() {
            let stored = |node| world.running[node].disk.records.get(&key).copied();
            let copies: Vec<_> = map.owners(key.partition()).current.iter().map(stored).collect();
            assert!(copies.iter().all(|copy| *copy == copies[0]), "{key:?} differs: {copies:?}");
            let promise = *world.history.promise(key);
            world.history.check(key, copies[0].unwrap_or_default(), promise);
        }
    }
}

/// The branches reached, and the number of messages sent.
fn run(seed: u64) -> (Branches, u64) {
    let size = 1 + seed % 5;
    let mut world = World::new(seed, size);
    world.save_failure = 0.02;
    let mut chaos =
        Chaos { world, next_node: size, created: Vec::new(), latest: None, far_clock: None };
    type Action = fn(&mut Chaos) -> Option<()>;
    let actions: [(f64, Action); 5] = [
        (1.0, Chaos::use_records),
        (0.2, Chaos::operate),
        (0.03, Chaos::interrupt),
        (0.04, Chaos::disturb),
        (0.015, Chaos::revive),
    ];
    for _ in 0..STEPS {
        for (chance, action) in actions {
            if chaos.world.random.random_bool(chance) {
                action(&mut chaos);
            }
        }
        chaos.world.start_newcomers();
        chaos.world.run_for(ms(50));
    }
    chaos.heal();
    chaos.check_collections();
    chaos.check_records();
    (std::mem::take(&mut chaos.world.history.branches), chaos.world.history.messages)
}

#[test]
fn under_faults_the_map_never_forks_and_after_healing_all_replicas_agree() {
    let setting = |name| std::env::var(name).ok().map(|value| value.parse::<u64>().unwrap());
    let (first, runs) = (setting("CLEWDB_SIM_SEED"), setting("CLEWDB_SIM_RUNS"));
    let runs = runs.unwrap_or(if first.is_some() { 1 } else { 30 });
    let seeds = first.unwrap_or(0)..first.unwrap_or(0) + runs;
    println!("seeds {seeds:?}");
    let mut reached = Branches::new();
    for (branch, count) in seeds.flat_map(|seed| run(seed).0) {
        *reached.entry(branch).or_default() += count;
    }
    reached.iter().for_each(|(branch, count)| println!("{count:>9} {branch}"));
    if runs >= 30 {
        assert_eq!(reached.into_keys().collect::<Vec<_>>(), BRANCHES);
    }
}

#[test]
fn a_seed_replays_exactly() {
    assert_eq!(run(3), run(3));
}
