//! What must hold once the faults have ended. The clocks stay as wrong as the faults left them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use clewdb::simulated::Node;
use clewdb_actors::cluster::ring::ClusterMap;
use clewdb_actors::search::record;
use clewdb_actors::storage::{Keyspace, Record};
use clewdb_protocol::admin::{ActorState, Liveness};
use clewdb_protocol::feature::FeatureLevel;
use clewdb_protocol::peer::ProtocolVersion;
use clewdb_protocol::{Database, Error, Hit, Query, Range, Result};

use crate::disks;
use crate::faults::Fault;
use crate::trace::{self, ensure};
use crate::workload::documents::{COLLECTION, ORIGIN, score_of};
use crate::workload::{Access, User};
use crate::world::{Failed, World};

pub fn audit(world: &mut World) -> Result<(), Failed> {
    world.run_until(|world| {
        world.workload.is_idle().then_some(()).ok_or("a request hangs".into())
    })?;
    // No client reads before the replicas agree, so read repair cannot do repair's work.
    world.run_until(|world| is_at_rest(world).and_then(|()| replicas_agree(world)))?;
    trace::event("the replicas agree");
    // Nothing but the scrubber reads a block whose records are not asked for.
    world.run_until(|world| disks_are_sound(world).and_then(|()| is_at_rest(world)))?;

    // Tombstones go once two periods of grace have passed, and must take nothing with them.
    let plan = Arc::clone(&world.plan);
    let purged = (plan.tombstone_grace * 2 + plan.repair_interval).min(Duration::from_secs(8));
    world.run_for(purged.max(world.workload.skew()))?;
    let members = world.run_until(|world| is_at_rest(world).map(|()| members(world)))?;
    let mut entrances = Vec::new();
    for (index, _) in members {
        entrances.push(world.connect([index], ProtocolVersion::NEWEST)?);
    }
    let compactions = entrances.iter().map(|db| db.admin()).map(async |it| it.compact().await);
    world.complete("compacting", futures_util::future::join_all(compactions))?;
    world.run_until(|world| is_at_rest(world).and_then(|()| replicas_agree(world)))?;

    let admin = entrances[0].admin();
    let scrubbed = world.succeed("a scrub", async move { admin.scrub().await })?;
    ensure!(scrubbed.damage_found == 0 || !is_all_in_ring(world), "{scrubbed:?}");

    let user = |db: &Database| User::new(&world.workload, db.clone(), Access::Remote);
    let users = Vec::from_iter(entrances.iter().map(user));
    world.succeed("a transaction through each node", async move {
        users[0].read_all_items().await?;
        users[users.len() - 1].revive_keys().await?;
        futures_util::future::try_join_all(users.iter().map(User::commit_alone)).await.map(drop)
    })?;
    world.run_until(|world| is_at_rest(world).and_then(|()| replicas_agree(world)))?;

    let mut user = User::new(&world.workload, entrances[0].clone(), Access::Remote);
    world.succeed("the last reads", async move {
        let answered = user.read_all_keys().await
            && user.read_all_documents().await
            && user.check_all_leases().await;
        ensure!(answered, "a healthy cluster has failed a read");
        user.read_all_items().await?;
        user.check_all_tallies().await?;
        user.check_transactions().await
    })?;
    world.workload.check_calls();
    if let Err(violation) = world.workload.check_history() {
        trace::fail(violation);
    }
    let pause = plan.latency * 12 + Duration::from_millis(50);
    world.succeed("overwriting", overwrite_in_turn(entrances.clone(), pause))?;
    world.succeed("comparing rankings", compare_rankings(entrances))?;
    check_actors(world);
    Ok(())
}

/// The machines whose nodes are up and in the latest map.
fn members(world: &World) -> Vec<(usize, Arc<Node>)> {
    let nodes = world.machines.iter().filter_map(|it| Some((it.index, Arc::clone(it.node()?))));
    let is_member = |node: &Node| {
        world.map().is_some_and(|map| map.members.contains_key(&node.cluster.membership().id()))
    };
    nodes.filter(|(_, node)| is_member(node)).collect()
}

/// Every member is up, holds the latest map, sees the others alive, and has nothing left to do.
fn is_at_rest(world: &World) -> Result<(), String> {
    let (map, members) = (world.map().ok_or("there is no map")?, members(world));
    if map.is_changing() {
        return Err("the ring is still changing".into());
    }
    if map.feature_level < FeatureLevel::NEWEST {
        return Err("the feature level has not risen".into());
    }
    if world.machines.iter().any(|machine| machine.copy_of.is_some() && machine.start_at.is_some())
    {
        return Err("an outdated copy has not been refused".into());
    }
    for (&id, member) in &map.members {
        let Some((_, node)) = members.iter().find(|(_, it)| it.cluster.membership().id() == id)
        else {
            let machine = world.machines.iter().find(|it| it.host().to_string() == *member.name);
            let why = machine.and_then(|machine| machine.last_failure.as_ref());
            return Err(format!("{} is down: {why:?}", member.name));
        };
        let (membership, status) = (node.cluster.membership(), node.cluster.replica_status());
        let doubted = |other| other != id && membership.liveness(other) != Liveness::Alive;
        let unrest = if membership.map().epoch < map.epoch {
            "has an old map"
        } else if map.members.keys().copied().any(doubted) {
            "doubts a peer"
        } else if status.pending_hints > 0 {
            "holds hints"
        } else if node.cluster.replica().pending_intents() > 0 {
            "holds intents"
        } else if status.damaged_partitions > 0 {
            "is replacing damaged data"
        } else if node.tree.status().iter().any(|actor| actor.state != ActorState::Running) {
            "has an actor down"
        } else {
            continue;
        };
        return Err(format!("{} {unrest}", member.name));
    }
    Ok(())
}

fn is_all_in_ring(world: &World) -> bool {
    world.map().is_some_and(|map| map.members.keys().all(|&node| map.is_voter(node)))
}

/// A node outside the ring has no copy to mend its keys from.
fn disks_are_sound(world: &World) -> Result<(), String> {
    let map = world.map().ok_or("there is no map")?;
    let in_ring = |(_, node): &(usize, Arc<Node>)| map.is_voter(node.cluster.membership().id());
    members(world).into_iter().filter(in_ring).try_for_each(|(index, _)| {
        match disks::verify(&world.machines[index].disk) {
            Ok(report) if report.damage.is_empty() => Ok(()),
            other => Err(format!("the disk of n{index} is not sound: {other:?}")),
        }
    })
}

/// Each owner of a record holds the same version of it, and no other node in the ring holds it.
fn replicas_agree(world: &World) -> Result<(), String> {
    let (map, members) = (world.map().ok_or("there is no map")?, members(world));
    for keyspace in [Keyspace::Keys, Keyspace::Documents] {
        let mut holdings = BTreeMap::new();
        for (_, node) in members.iter().filter(|(_, it)| map.is_voter(it.cluster.membership().id()))
        {
            match live_records(node, keyspace) {
                Ok(records) => _ = holdings.insert(node.cluster.membership().id(), records),
                Err(error) => return Err(format!("a replica cannot be read: {error}")),
            }
        }
        for (&holder, records) in &holdings {
            for (key, record) in records {
                let owners = map.owners(record::partition(keyspace, key)).current;
                let differs = |owner: &&_| holdings[*owner].get(key) != Some(record);
                let fault = if !owners.contains(&holder) || is_orphan(map, keyspace, key) {
                    "ought to have erased".to_owned()
                } else if let Some(&other) = owners.iter().find(differs) {
                    format!("differs from {} on", map.name_of(other))
                } else {
                    continue;
                };
                return Err(format!("{} {fault} {key:?}: {record:?}", map.name_of(holder)));
            }
        }
    }
    Ok(())
}

fn is_orphan(map: &ClusterMap, keyspace: Keyspace, key: &[u8]) -> bool {
    let collection = record::split_key(key).filter(|_| keyspace == Keyspace::Documents);
    collection.is_some_and(|(id, _)| map.catalog.by_id(id).is_none())
}

fn live_records(node: &Node, keyspace: Keyspace) -> Result<BTreeMap<Bytes, Record>> {
    let (now, mut records) = (node.cluster.clock().expiry_time(), BTreeMap::new());
    let mut cursor = node.storage.snapshot().cursor(keyspace, &Range::all(), false);
    while let Some(entry) = cursor.next()? {
        if entry.record.header().is_live(now) {
            let (version, expires_at) = (entry.record.version, entry.record.expires_at);
            let value = entry.record.value.map(Bytes::copy_from_slice);
            records
                .insert(Bytes::copy_from_slice(entry.key), Record { version, expires_at, value });
        }
    }
    Ok(records)
}

/// Nodes that are in touch stamp from one time, so a later write wins through whichever node.
async fn overwrite_in_turn(entrances: Vec<Database>, pause: Duration) -> Result<()> {
    for (turn, first) in entrances.iter().enumerate() {
        for (other, second) in entrances.iter().enumerate().filter(|(other, _)| *other != turn) {
            let key = format!("turn/{turn}/{other}");
            first.put(&key, "first").await?;
            tokio::time::sleep(pause).await;
            second.put(&key, "second").await?;
            let value = second.get(&key).await?;
            ensure!(value == Some("second".into()), "the overwrite of {key} has vanished");
        }
    }
    Ok(())
}

/// Every node gives the same rankings, and the exact one is that of the documents themselves.
async fn compare_rankings(entrances: Vec<Database>) -> Result<()> {
    let ranked = |hits: Vec<Hit>| Vec::from_iter(hits.into_iter().map(|hit| (hit.id, hit.score)));
    let mut first_text = None;
    for notes in entrances.iter().map(|db| db.collection(COLLECTION)) {
        let mut documents = notes.documents().into_vec().await?;
        let count = notes.count().await?;
        ensure!(count == documents.len() as u64, "{count} counted, {} listed", documents.len());
        documents.sort_by(|a, b| score_of(&b.payload).total_cmp(&score_of(&a.payload)));
        let nearest = ranked(notes.search(Query::new().vector(ORIGIN).exact(true).limit(8)).await?);
        let expected = documents.iter().take(8).map(|document| &document.id);
        ensure!(nearest.iter().map(|(id, _)| id).eq(expected), "{nearest:?} of {documents:?}");

        let text = ranked(notes.search(Query::new().text("ring table note").limit(8)).await?);
        let first = first_text.get_or_insert_with(|| text.clone());
        ensure!(*first == text, "text rankings differ: {first:?} and {text:?}");
    }
    first_text.map(drop).ok_or_else(|| Error::unavailable("no node is left"))
}

/// Only a disk's faults may make an actor fail unasked.
fn check_actors(world: &World) {
    let excused = [Fault::FullDisk, Fault::DyingDisk, Fault::Damage].map(|it| world.plan.has(it));
    for (index, node) in members(world).into_iter().filter(|_| !excused.contains(&true)) {
        let crashed = node.tree.status().into_iter().find(|actor| actor.crashes > 0);
        ensure!(crashed.is_none(), "on n{index}: {crashed:?}");
    }
}
