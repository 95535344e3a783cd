//! An operator who keeps changing the ring, through a real client and in spite of the faults.

use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::Database;
use clewdb_protocol::admin::{AdminRequest, ClusterStatus, RingState};
use rand::seq::IndexedRandom;

use crate::plan::up_to;
use crate::workload::Workload;
use crate::{branches, trace};

pub async fn change_the_ring(db: Database, workload: Arc<Workload>) {
    let db = db.with_timeout(Duration::from_secs(2));
    // The one copy that a run may destroy must leave a quorum of others.
    let fewest = if workload.plan.destroys_a_copy() { workload.plan.nodes } else { 1 };
    loop {
        tokio::time::sleep(up_to(Duration::from_millis(1_500))).await;
        if workload.lost.get().is_none() && !workload.plan.ring_changes {
            continue;
        }
        let Ok(status) = db.admin().status().await else { continue };
        if status.nodes.iter().all(|node| node.name != status.reported_by) {
            // A removed node shows the ring that it left. A request that it refuses moves the client on.
            trace::event("the operator has asked a removed node");
            _ = db.get("operator").await;
        } else if let Some((what, request)) = next_change(&status, &workload, fewest) {
            let outcome = db.admin().ask::<()>(request.clone()).await;
            trace::event(format_args!("{request:?}: {outcome:?}"));
            outcome.iter().for_each(|()| branches::reach(what));
        }
    }
}

/// Once the workload has stopped, the operator only completes what is under way.
fn next_change(
    status: &ClusterStatus,
    workload: &Workload,
    fewest: usize,
) -> Option<(&'static str, AdminRequest)> {
    if let Some(lost) = workload.lost.get()
        && status.nodes.iter().any(|node| node.name == *lost)
    {
        return Some(("removals by force", AdminRequest::ForceRemove(lost.clone())));
    }
    let named = |state| {
        let nodes = status.nodes.iter().filter(|node| node.ring == state);
        Vec::from_iter(nodes.map(|node| node.name.clone()))
    };
    let any = |names: Vec<String>| names.choose(&mut rand::rng()).cloned();
    if let Some(joining) = any(named(RingState::Joining)) {
        if rand::random_bool(0.05) {
            return Some(("joins cancelled", AdminRequest::Remove(joining)));
        }
        return Some(("joins completed", AdminRequest::Activate(joining)));
    }
    if !workload.is_running() || !workload.plan.ring_changes {
        return None;
    }
    let active = named(RingState::Active);
    match any(named(RingState::None)) {
        Some(name) if rand::random_bool(0.8) => Some(("joins begun", AdminRequest::Join(name))),
        _ if active.len() > fewest && rand::random_bool(0.3) => {
            any(active).map(|name| ("removals begun", AdminRequest::Remove(name)))
        }
        _ => None,
    }
}
