//! Streams in the partitions that this node gains by a ring change.
//!
//! The first source of a partition sends its records. The others mostly show an equal tree and
//! send nothing, so every owner that answers is asked, though a majority is enough.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::partition::PartitionSet;
use clewdb_protocol::{Error, Result};
use futures_util::future::join_all;
use metrics::counter;

use super::Parts;
use super::plan::Plan;
use crate::cluster::ring::ClusterMap;
use crate::cluster::transfer::message::{Answer, Ask, Purpose, Traffic};
use crate::cluster::transfer::{Pull, step_deadline};

const REPORT_INTERVAL: Duration = Duration::from_millis(100);

/// Fetches this node's new share, and tells the ring owner when it is on disk.
pub(super) async fn stream_in(parts: &Parts, map: &Arc<ClusterMap>) -> Result<()> {
    let incoming = map.incoming(parts.membership.id());
    // An erasure by a cancelled cleanup may still be on its way through the writer.
    parts.replica.drain(step_deadline()).await?;
    parts.storage.sync(step_deadline()).await?;
    let streamed =
        pull_from_owners(parts, map, &incoming, Purpose::Stream, |pull| pull.differences());
    tokio::select! {
        biased;
        streamed = streamed => streamed?,
        never = report_progress(parts, map, &incoming) => match never {},
    }
    parts.membership.report_streaming(map.ring_epoch, 1.0, true);
    Ok(())
}

/// Runs `fetch` with each other owner of `partitions`, and succeeds, with everything on disk, if
/// enough of them were read to the end.
pub(super) async fn pull_from_owners<F>(
    parts: &Parts,
    map: &Arc<ClusterMap>,
    partitions: &PartitionSet,
    purpose: Purpose,
    fetch: impl Fn(Pull) -> F,
) -> Result<()>
where
    F: Future<Output = Result<Traffic>>,
{
    let plan = Plan::new(map, partitions, parts.membership.id());
    let open =
        plan.sources.iter().map(|(&source, share)| parts.puller.open_source(map, source, share));
    let mut sources: Vec<_> = plan.sources.iter().zip(join_all(open).await).collect();
    // An intact source comes last, and so prunes what a damaged one should not have sent.
    sources.sort_by_key(|(_, intact)| intact.as_ref().is_ok_and(|intact| *intact));

    let (mut finished, mut failure) = (BTreeSet::new(), None);
    if purpose == Purpose::Stream {
        finished.insert(parts.membership.id());
    }
    for ((&source, share), opened) in sources {
        let fetched = match opened {
            Ok(_) => fetch(parts.puller.pull(map, source, share, purpose)).await,
            Err(error) => Err(error),
        };
        match fetched {
            Ok(_) => _ = finished.insert(source),
            Err(error) => failure = Some(error),
        }
    }
    if let Some(error) = failure.filter(|_| !plan.is_met_by(&finished)) {
        return Err(Error::about(error, "too few owners can give this node its data"));
    }
    let skipped = plan.sources.keys().filter(|source| !finished.contains(source));
    for &source in skipped.filter(|_| purpose == Purpose::Stream) {
        counter!("clewdb_streaming_skipped_owners_total").increment(1);
        tracing::warn!(
            node = ?map.name_of(source),
            "the ring change goes on without an owner; a write at `one` that only it has may be lost"
        );
    }
    parts.storage.sync(step_deadline()).await
}

/// Reports the records held as a part of those that the sources hold.
async fn report_progress(
    parts: &Parts,
    map: &Arc<ClusterMap>,
    incoming: &PartitionSet,
) -> Infallible {
    let mut uncounted = Plan::new(map, incoming, parts.membership.id()).disjoint_shares();
    let (mut counted, mut expected) = (PartitionSet::EMPTY, 0u64);
    loop {
        tokio::time::sleep(REPORT_INTERVAL).await;
        for (source, share) in std::mem::take(&mut uncounted) {
            let count = Ask::Count(Box::new(share.clone()));
            match parts.puller.client.ask(map, source, count, step_deadline()).await {
                Ok((Answer::Count(records), _)) => {
                    expected = expected.saturating_add(records);
                    counted = counted.union(&share);
                }
                Ok(_) => uncounted.push((source, share)),
                // Partitions are of about one size, so the others' progress stands for these.
                Err(_) => {}
            }
        }
        if let Ok(held) = parts.trees.read(&counted, |forest| forest.records(&counted)).await {
            let progress = (held as f64 / expected.max(1) as f64).min(0.99);
            parts.membership.report_streaming(map.ring_epoch, progress, false);
        }
    }
}
