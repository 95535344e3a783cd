//! One paced pass over a node's tables, and the wait for what it found to be mended.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use clewdb_protocol::Result;
use clewdb_protocol::admin::{DamagedFile, NodeScrub};
use tokio::time::{Instant, sleep, sleep_until};

use super::Inner;
use super::progress::Progress;
use crate::storage::{Damage, TableId};

/// A step reads what the rate allows in this part of a second, and at most this much.
const STEPS_A_SECOND: u64 = 8;
const STEP_BYTES: u64 = 1 << 20;
const SAVE_INTERVAL: Duration = Duration::from_secs(1);
const MEND_POLL: Duration = Duration::from_millis(50);
/// Mending that has been failing for this long is reported as not done. The node keeps trying.
const MEND_PATIENCE: Duration = Duration::from_secs(10);

/// What a pass has read, and the tables that it found damaged.
#[derive(Clone, Default)]
pub(super) struct Findings {
    bytes: u64,
    damage: BTreeMap<TableId, Damage>,
}

/// Goes on from the saved position, or else starts a pass.
pub(super) async fn run(scrub: &Inner) -> Result<Findings> {
    let Inner { storage, config, progress, .. } = scrub;
    let step_bytes = (config.bytes_per_second / STEPS_A_SECOND).min(STEP_BYTES) as usize;
    let mut at = *progress.lock().position.get_or_insert_with(|| storage.scrub_start());
    // Mending may take a table away before the pass has come to it.
    let damage = storage.damage().into_iter().map(|damage| (damage.table, damage)).collect();
    let (mut findings, mut saved_at) = (Findings { bytes: 0, damage }, None::<Instant>);
    loop {
        let began = Instant::now();
        let Some(step) = storage.scrub(at, step_bytes).await? else { break };
        findings.bytes += step.bytes;
        findings.damage.extend(step.damage.map(|damage| (damage.table, damage)));
        scrub.bytes.fetch_add(step.bytes, Relaxed);
        scrub.meters.bytes.increment(step.bytes);
        at = step.next;
        let reached = Progress { position: Some(at), ..*progress.lock() };
        *progress.lock() = reached;
        if saved_at.is_none_or(|saved_at| saved_at.elapsed() >= SAVE_INTERVAL) {
            reached.save(storage).await;
            saved_at = Some(Instant::now());
        }
        let cost = Duration::from_secs_f64(step.bytes as f64 / config.bytes_per_second as f64);
        sleep_until(began + cost).await;
    }
    let completed = Progress { completed: Some(scrub.membership.clock().now()), position: None };
    *progress.lock() = completed;
    completed.save(storage).await;
    Ok(findings)
}

/// Waits while the node's damage is being mended, and reports what is left at the end of that.
pub(super) async fn conclude(scrub: &Inner, findings: Findings, deadline: Instant) -> NodeScrub {
    let Inner { storage, replica, streaming, .. } = scrub;
    let Findings { bytes, damage: mut found } = findings;
    let mut hopeful_at = Instant::now();
    let (left, is_intact) = loop {
        // A replica abstains before its blocks are dropped, so in this order no mending is missed.
        let (left, is_intact) = (storage.damage(), replica.is_intact());
        found.extend(left.iter().map(|damage| (damage.table, damage.clone())));
        let is_mendable = |it: &Damage| !it.keyspace.is_replicated() || streaming.can_mend();
        let (now, is_storage_well) = (Instant::now(), storage.status().failures.is_empty());
        // The attempt under way may be the one that succeeds, however long it takes.
        let is_trying = is_storage_well && streaming.is_working();
        if is_storage_well && !streaming.is_failing() {
            hopeful_at = now;
        }
        let is_hopeless = !is_trying && now >= hopeful_at + MEND_PATIENCE;
        let is_over = is_intact && !left.iter().any(is_mendable);
        if is_over || is_hopeless || now >= deadline {
            break (left, is_intact);
        }
        sleep(MEND_POLL).await;
    };

    let is_left = |damage: &&Damage| {
        left.iter().any(|it| it.table == damage.table)
            || (!is_intact && damage.keyspace.is_mended_by_peers())
    };
    let (unmended, mended): (Vec<_>, Vec<_>) = found.values().partition(is_left);
    let files = |damage: Vec<&Damage>| damage.into_iter().map(|it| it.report.clone()).collect();
    let mut report = NodeScrub::default();
    (report.name, report.bytes_read) = (scrub.membership.name().into(), bytes);
    (report.mended, report.unmended) = (files(mended), files(unmended));
    if !is_intact && report.unmended.is_empty() {
        let mut earlier = DamagedFile::default();
        earlier.problem = "data that earlier damage took has yet to be replaced".into();
        report.unmended.push(earlier);
    }
    report
}
