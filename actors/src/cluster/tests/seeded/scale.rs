//! Convergence time and messages per node as the cluster grows, with 1% of messages lost.

use std::time::Duration;

use clewdb_protocol::admin::Liveness;
use clewdb_protocol::peer::NodeId;

use super::secs;
use super::world::{CALM, World};
use crate::cluster::ring::MapChange;
use crate::testing::Faults;

/// Runs until `holds`, and prints the time and the messages that each node sent meanwhile.
fn measure(world: &mut World, what: &str, limit: Duration, holds: impl Fn(&World) -> bool) -> f64 {
    let before = world.history.messages;
    let took = world.run_until(what, limit, |world| holds(world)).as_secs_f64();
    let members = world.history.latest_map().members.len();
    let messages = (world.history.messages - before) as f64 / members as f64;
    println!("{members:>5} members, {what}: {took:.2} s, {messages:.1} messages per node");
    messages / took
}

fn converges(size: u64) {
    let mut world = World::new(size, size);
    world.links.faults = Faults { loss: 0.01, ..CALM };
    world.run_for(secs(3));
    let rate = measure(&mut world, "at rest", secs(11), |world| world.now() >= secs(13));
    assert!(rate < 6.0, "{rate} messages a second from each node at rest");

    world.propose(NodeId(1), MapChange::RevokeToken("t".into()));
    let has_map = |w: &World| w.running.values().all(|n| n.map().revoked_tokens.contains("t"));
    measure(&mut world, "all have a new map", secs(5), has_map);

    let victim = NodeId(size - 1);
    world.kill(victim);
    measure(&mut world, "all see a killed node dead", secs(10), |w| {
        w.all_see(victim, Liveness::Dead)
    });
    world.restart(victim, None);
    measure(&mut world, "all see it alive again", secs(5), |w| w.all_see(victim, Liveness::Alive));

    let nodes: Vec<_> = world.running.keys().copied().collect();
    let (tenth, rest) = nodes.split_at(nodes.len() / 10);
    world.links.partition(tenth, rest);
    world.run_for(secs(30));
    assert!(!world.is_settled());
    world.links.heal();
    measure(&mut world, "all agree after a tenth was cut off", secs(60), World::is_settled);
}

#[test]
fn ten_and_a_hundred_members_converge() {
    converges(10);
    converges(100);
}

#[test]
#[ignore = "simulates a thousand nodes, which takes a minute or more"]
fn a_thousand_members_converge() {
    converges(1_000);
}
