//! Crashes and restarts three nodes under load.

use rand::rngs::SmallRng;

use crate::Outcome;
use crate::audit::{SKEW, audit};
use crate::fleet::{Fleet, name};
use crate::host::Launch;
use crate::load::Load;
use crate::network::Network;

pub async fn run(random: &mut SmallRng) -> Outcome {
    let mut fleet = Fleet::form(3, Launch::Embedded, Network::relay()).await?;
    let load = Load::start(&fleet, "nodes", random).await?;
    load.until_served(20).await?;

    for node in fleet.shuffled(random) {
        println!("{} crashes, while clients write and read.", name(node));
        fleet.crash(node).await?;
        println!("  Every client is served again after {:.1?}.", load.until_served(2).await?);
        load.until_served(30).await?;
        fleet.start(node).await?;
        println!("  It restarts, and the ring is whole after {:.1?}.", fleet.until_whole().await?);
    }

    println!("All three crash at once, and restart.");
    let order = fleet.shuffled(random);
    for &node in &order {
        fleet.crash(node).await?;
    }
    for node in order {
        fleet.start(node).await?;
    }
    println!("  Every client is served again after {:.1?}.", load.until_served(2).await?);
    load.until_served(20).await?;

    println!("The audit:");
    audit(&fleet, load, SKEW).await
}
