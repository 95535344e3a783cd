//! What the failure detector must and must not conclude, at its default timing.

use std::time::Duration;

use clewdb_protocol::admin::Liveness;
use clewdb_protocol::peer::NodeId;
use rand::RngExt;

use super::world::{CALM, World};
use super::{ms, secs};
use crate::testing::Faults;

const A: NodeId = NodeId(0);
const B: NodeId = NodeId(1);
const C: NodeId = NodeId(2);

fn warmed_up(seed: u64, size: u64) -> World {
    let mut world = World::new(seed, size);
    world.run_for(secs(2) + ms(37 * seed));
    world
}

impl World {
    fn anyone_is_seen(&self, liveness: Liveness) -> bool {
        let ids = || self.running.keys();
        self.running.values().any(|node| ids().any(|&id| node.roster.liveness(id) == liveness))
    }

    fn run_with_nobody(&mut self, liveness: Liveness, span: Duration, each: impl Fn(&mut Self)) {
        let end = self.now() + span;
        while self.now() < end {
            each(self);
            self.run_for(ms(100));
            assert!(!self.anyone_is_seen(liveness), "a live node is seen as {liveness}");
        }
    }
}

#[test]
fn killed_nodes_are_seen_dead_by_all_within_ten_seconds() {
    for (size, killed) in [(2, 1), (3, 1), (3, 2), (5, 1), (5, 2), (10, 1)] {
        for seed in 0..25 {
            let mut world = warmed_up(seed, size);
            let killed = || (0..killed).map(NodeId);
            killed().for_each(|node| world.kill(node));
            let all_dead = |w: &mut World| killed().all(|node| w.all_see(node, Liveness::Dead));
            world.run_until(&format!("dead to all of {size}"), secs(10), all_dead);
            assert!(!world.anyone_is_seen(Liveness::Suspect));
        }
    }
}

#[test]
fn a_broken_link_raises_no_suspicion_while_others_can_probe() {
    let mut world = warmed_up(0, 4);
    world.links.cut(A, B);
    world.links.partition(&[B], &[C]);
    world.run_with_nobody(Liveness::Suspect, secs(60), |_| {});
}

#[test]
fn starved_nodes_on_a_lossy_network_are_never_declared_dead() {
    for (seed, size) in (0..12).zip([2, 3, 5].into_iter().cycle()) {
        let mut world = warmed_up(seed, size);
        world.links.faults = Faults { loss: 0.05, jitter: ms(100), ..CALM };
        // Every four seconds, each node gets no processor time for up to three.
        world.run_with_nobody(Liveness::Dead, secs(60), |world| {
            for node in (0..size).map(NodeId) {
                if (world.now().as_millis() as u64 / 100 + 7 * node.0).is_multiple_of(40) {
                    let span = ms(world.random.random_range(0..3_000));
                    world.stall(node, span);
                }
            }
        });
    }
}

#[test]
fn a_node_that_was_frozen_blames_nobody_else() {
    for seed in 0..10 {
        let mut world = warmed_up(seed, 3);
        world.stall(A, secs(20));
        world.run_for(secs(19));
        assert!(world.all_see(A, Liveness::Dead));
        world.run_until("it is back", secs(4), |world| {
            assert!(world.all_see(B, Liveness::Alive) && world.all_see(C, Liveness::Alive));
            world.is_settled()
        });
    }
}

#[test]
fn the_sides_of_a_partition_rejoin_without_declaring_their_own_dead() {
    for seed in 0..10 {
        let mut world = warmed_up(seed, 7);
        let nodes: Vec<_> = world.running.keys().copied().collect();
        let (one, other) = nodes.split_at(3);
        world.links.partition(one, other);
        world.run_for(secs(40));
        let dead = |world: &World, seers: &[NodeId], seen: &[NodeId]| {
            let pairs = seers.iter().flat_map(|a| seen.iter().map(move |b| (a, *b)));
            pairs.filter(|(a, b)| world.running[a].roster.liveness(*b) == Liveness::Dead).count()
        };
        assert_eq!(dead(&world, one, other) + dead(&world, other, one), 24);
        world.links.heal();
        world.run_until("all are alive", secs(5), |world| {
            assert_eq!(dead(world, one, one) + dead(world, other, other), 0);
            world.is_settled()
        });
    }
}

#[test]
fn nodes_that_all_moved_find_each_other_through_the_one_seed_that_did_not() {
    let mut world = warmed_up(0, 4);
    (0..4).for_each(|node| world.kill(NodeId(node)));
    world.restart(A, None);
    (1..4).for_each(|node| world.restart(NodeId(node), Some(format!("moved-{node}"))));
    world.run_until("all know where all are", secs(15), |world| world.is_settled());
}
