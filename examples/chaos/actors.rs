//! Kills and panics the actors of three nodes under load.

use std::time::{Duration, Instant};

use clewdb::admin::{ActorState, ActorStatus};
use clewdb::{Database, Query};
use rand::RngExt;
use rand::rngs::SmallRng;

use crate::audit::{SKEW, audit};
use crate::fleet::{Fleet, name};
use crate::footprint::Footprint;
use crate::host::Launch;
use crate::load::{AXIS, Load};
use crate::network::Network;
use crate::{Outcome, ensure, until};

/// Time for the nodes to close the clients' connections and drop the collection's indexes.
const QUIET: Duration = Duration::from_secs(2);

pub async fn run(random: &mut SmallRng, faults: usize) -> Outcome {
    let fleet = Fleet::form(3, Launch::Embedded, Network::relay()).await?;

    println!("Each actor is killed and then made to panic, while clients write and read:");
    let load = Load::start(&fleet, "turns", random).await?;
    load.until_served(10).await?;
    for path in paths(&fleet.direct(0).await?).await? {
        let node = random.random_range(0..3);
        let db = fleet.direct(node).await?;
        let killed = strike(&db, &path, false, "turns").await?;
        let panicked = strike(&db, &path, true, "turns").await?;
        println!("  {} {path:<32} back in {killed:>7.1?} and {panicked:>7.1?}", name(node));
    }
    finish(&fleet, load).await?;
    tokio::time::sleep(QUIET).await;
    let before = Footprint::measure(&fleet.network)?;

    println!("Now {faults} kills and panics at random:");
    let load = Load::start(&fleet, "random", random).await?;
    let (paths, mut recoveries) = (paths(&fleet.direct(0).await?).await?, Vec::new());
    for _ in 0..faults {
        let db = fleet.direct(random.random_range(0..3)).await?;
        let path = &paths[random.random_range(0..paths.len())];
        recoveries.push((strike(&db, path, random.random(), "random").await?, path));
    }
    recoveries.sort();
    if let Some((slowest, path)) = recoveries.last() {
        let percentile = |percent: usize| recoveries[(recoveries.len() - 1) * percent / 100].0;
        let (median, p99) = (percentile(50), percentile(99));
        println!("  Service was back in {median:.1?} at the median and {p99:.1?} at p99.");
        println!("  The slowest was {path}, with {slowest:.1?}.");
    }
    finish(&fleet, load).await?;

    let after = until("the nodes held no more than before", async || {
        let after = Footprint::measure(&fleet.network)?;
        ensure(after.is_within(&before), || format!("{before} became {after}")).map(|()| after)
    });
    println!("  Before: {before}.\n  After:  {}.", after.await?);
    Ok(())
}

async fn paths(db: &Database) -> Outcome<Vec<String>> {
    Ok(db.admin().actors().await?.into_iter().map(|actor| actor.path).collect())
}

/// Brings an actor down, and returns the time until all are running again and the node has served a
/// write, a read and a search.
async fn strike(db: &Database, path: &str, panic: bool, collection: &str) -> Outcome<Duration> {
    let admin = db.admin();
    let restarts =
        |actors: &[ActorStatus]| actors.iter().find(|a| a.path == path).map(|a| a.restarts);
    let (before, started) = (restarts(&admin.actors().await?), Instant::now());
    if panic {
        admin.panic_actor(path).await?
    } else {
        admin.kill_actor(path).await?
    }

    until(&format!("{path} was back"), async || {
        let actors = admin.actors().await?;
        let down = actors.iter().find(|actor| actor.state != ActorState::Running);
        ensure(down.is_none() && restarts(&actors) > before, || format!("down: {down:?}"))?;
        db.put("probe", "").await?;
        db.get("probe").await?;
        db.collection(collection).search(Query::new().text("red").vector(AXIS)).await?;
        Ok(started.elapsed())
    })
    .await
}

/// Audits a load, and leaves the nodes as they were before it but for the keys in their tables.
async fn finish(fleet: &Fleet, load: Load) -> Outcome {
    let collection = load.journal.name;
    load.until_served(5).await?;
    audit(fleet, load, SKEW).await?;
    fleet.direct(0).await?.drop_collection(collection).await?;
    for node in fleet.nodes() {
        fleet.direct(node).await?.admin().compact().await?;
    }
    Ok(())
}
