//! Random faults under operators who never stop changing the map, then healing and the final checks.
//!
//! `CLEWDB_SIM_SEED` replays one seed, and `CLEWDB_SIM_RUNS` tries that many from it.

use clewdb_protocol::admin::RingState;
use clewdb_protocol::feature::FeatureLevel;
use clewdb_protocol::peer::NodeId;
use clewdb_protocol::{ErrorKind, Schema};
use rand::RngExt;
use rand::seq::{IteratorRandom, SliceRandom};

use super::history::Branches;
use super::world::{CALM, World, name};
use super::{ms, secs};
use crate::cluster::consensus::Request;
use crate::cluster::ring::{ChangeId, MapChange};
use crate::testing::Faults;

const STEPS: u32 = 1_200;
const BRANCHES: [&str; 13] = [
    "address changed",
    "ballot outbid",
    "indirect probe failed",
    "join cancelled",
    "map caught up",
    "map inherited",
    "node activated",
    "node lost during a removal",
    "proposal repeated",
    "removal finished",
    "save failed",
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
}

impl Chaos {
    fn any_running(&mut self) -> Option<NodeId> {
        self.world.running.keys().copied().choose(&mut self.world.random)
    }

    fn any_member(&mut self, state: RingState) -> Option<NodeId> {
        self.world.history.latest_map().in_state(state).choose(&mut self.world.random)
    }

    fn operate(&mut self) -> Option<()> {
        let through = self.any_running()?;
        let change = match self.world.random.random_range(0..40) {
            0..4 if self.world.history.latest_map().members.len() < 7 => {
                self.next_node += 1;
                let node = NodeId(self.next_node);
                MapChange::Admit {
                    node,
                    name: name(node),
                    addr: name(node),
                    supports: FeatureLevel::NEWEST,
                }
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
            let now = self.world.now();
            self.world.with(through, None, |node, history| {
                history.reach("proposal repeated");
                node.reload_consensus();
                node.consensus.propose(Request { repeated: true, ..request }, now);
            });
        }
        Some(())
    }

    fn disturb(&mut self) -> Option<()> {
        let (node, other) = (self.any_running()?, self.any_running()?);
        let world = &mut self.world;
        match world.random.random_range(0..14) {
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
        world.run_until("the cluster settles", secs(60), |world| {
            world.start_newcomers();
            let map = world.history.latest_map();
            let joining = map.in_state(RingState::Joining).next();
            if let Some(node) = joining.filter(|node| world.running[node].has_streamed()) {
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
}

/// The branches reached, and the number of messages sent.
fn run(seed: u64) -> (Branches, u64) {
    let size = 1 + seed % 5;
    let mut world = World::new(seed, size);
    world.save_failure = 0.02;
    let mut chaos = Chaos { world, next_node: size, created: Vec::new(), latest: None };
    type Action = fn(&mut Chaos) -> Option<()>;
    let actions: [(f64, Action); 4] = [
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
    (std::mem::take(&mut chaos.world.history.branches), chaos.world.history.messages)
}

#[test]
fn under_faults_the_map_never_forks_and_after_healing_all_nodes_agree() {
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
