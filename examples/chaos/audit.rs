//! The checks at the end of a run, once the faults are healed.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use clewdb::{Bytes, Collection, Consistency, Database, Document, Query, Range};
use clewdb_actors::testing::history::{View, agree};

use crate::fleet::{Fleet, name};
use crate::load::{AXIS, COLOURS, Journal, Load, document_ids, document_key, revision};
use crate::{Outcome, ensure, until};

/// How far apart two clients' clocks may be when no node's is wrong. Each follows its node's over
/// the network, so this is the delay of a reply on a machine that is being starved.
pub const SKEW: Duration = Duration::from_secs(2);

/// Stops the load, and fails unless the cluster has kept every promise.
pub async fn audit(fleet: &Fleet, load: Load, skew: Duration) -> Outcome {
    let journal = load.stop().await;
    fleet.until_whole().await?;
    // This comes first and reads single replicas, because a quorum read would repair them.
    let started = Instant::now();
    until("the replicas agreed", async || replicas_agree(fleet, journal.name).await).await?;
    println!("  The replicas agree, {:.1?} after the load stopped.", started.elapsed());

    for node in fleet.nodes() {
        let db = fleet.direct(node).await?;
        read_everything(&db, &journal).await?;
        let records = db.with_consistency(Consistency::One).collection(journal.name);
        let agreement = search_agrees(&records).await;
        agreement.map_err(|cause| format!("on {}: {cause}", name(node)))?;
    }
    println!("  Text and vector search agree with the records, on every node.");

    let totals = journal.history.totals();
    journal.history.check(skew)?;
    let hung = journal.hung.load(Relaxed);
    ensure(hung == 0, || format!("{hung} calls hung past their timeout"))?;
    fleet.check_actors().await?;
    println!(
        "  {} writes acknowledged, none lost ({} refused, {} of unknown outcome). {} reads kept \
         the promise. No call hung.",
        totals.acknowledged, totals.refused, totals.unknown, totals.reads
    );
    Ok(())
}

/// A node answers a read of one replica from its own copy wherever it has one, so together these
/// views show every copy.
async fn replicas_agree(fleet: &Fleet, load: &str) -> Outcome {
    let mut views = Vec::new();
    for node in fleet.nodes() {
        let db = fleet.direct(node).await?.with_consistency(Consistency::One);
        let pending: u64 =
            db.admin().status().await?.nodes.iter().map(|n| n.replica.pending_hints).sum();
        ensure(pending == 0, || format!("{pending} hints are pending"))?;
        let keys = db.scan(Range::all()).into_vec().await?.into_iter().map(|e| (e.key, e.value));
        let documents = db.collection(load).documents().into_vec().await?;
        let documents = documents.iter().map(|d| (document_key(&d.id).into(), revision(d)));
        views.push(View::new(name(node), keys.chain(documents)));
    }
    Ok(agree(&views)?)
}

async fn read_everything(db: &Database, journal: &Journal) -> Outcome {
    let (history, began) = (&journal.history, journal.history.now());
    let keys = journal.keys.lock().clone();
    for (key, value) in keys.iter().zip(db.get_many(&keys).await?) {
        history.saw(key, value, began);
    }
    for id in document_ids() {
        let document = db.collection(journal.name).get(id).await?;
        history.saw(document_key(id), document.as_ref().map(revision), began);
    }
    Ok(())
}

/// Each document must be found under its colour and no other, and with its own vector's score.
async fn search_agrees(collection: &Collection) -> Outcome {
    let everything = document_ids().end as usize;
    let documents = collection.documents().with_vectors(true).into_vec().await?;
    let facts = |fact: fn(&Document) -> Option<String>| {
        let entry = |d: &Document| (d.id.to_string(), fact(d).unwrap_or_default());
        View::new("the records", documents.iter().map(entry))
    };

    let mut by_text = Vec::new();
    for colour in COLOURS {
        let hits = collection.search(Query::new().text(colour).limit(everything)).await?;
        by_text.extend(hits.into_iter().map(|hit| (hit.id.to_string(), Bytes::from(colour))));
    }
    let colours = facts(|document| Some(document.payload.get("colour")?.as_str()?.to_owned()));
    agree(&[colours, View::new("text search", by_text)])?;

    let hits = collection.search(Query::new().vector(AXIS).limit(everything)).await?;
    let by_vector = hits.into_iter().map(|hit| (hit.id.to_string(), hit.score.to_string()));
    let scores = facts(|document| Some(document.vectors.values().next()?.first()?.to_string()));
    Ok(agree(&[scores, View::new("vector search", by_vector)])?)
}
