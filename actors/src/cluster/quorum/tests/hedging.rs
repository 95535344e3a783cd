use std::time::Duration;

use clewdb_protocol::peer::NodeId;
use tokio::time::Instant;

use crate::cluster::quorum::Cost;
use crate::cluster::quorum::hedging::Latencies;

const MS: Duration = Duration::from_millis(1);

#[test]
fn a_read_hedges_later_where_replicas_are_usually_slow() {
    let (latencies, now) = (Latencies::new(2 * MS), Instant::now());
    let delay = |cost| {
        let mut timer = latencies.timer(cost, now);
        timer.sent(now);
        timer.due().unwrap() - now
    };
    for _ in 0..200 {
        latencies.timer(Cost::Bulk, now).answered(now + 10 * MS);
    }
    assert!((29 * MS..=30 * MS).contains(&delay(Cost::Bulk)));
    assert_eq!(delay(Cost::FewKeys), 2 * MS);
}

#[test]
fn a_slow_replica_is_asked_last_for_a_second() {
    let (latencies, now, slow) = (Latencies::new(2 * MS), Instant::now(), NodeId(1));
    let mut timer = latencies.timer(Cost::FewKeys, now);
    timer.sent(now);
    timer.expired([slow].into_iter(), now);
    assert_eq!(timer.due(), None);
    let avoids = |after, node| latencies.timer(Cost::Bulk, now + after).avoids(node);
    assert!(avoids(999 * MS, slow) && !avoids(1000 * MS, slow) && !avoids(MS, NodeId(2)));
}

#[test]
fn a_search_judges_its_nodes_by_its_own_first_answer() {
    let (latencies, now) = (Latencies::new(2 * MS), Instant::now());
    let mut timer = latencies.timer(Cost::Search, now);
    timer.sent(now);
    assert_eq!(timer.due(), Some(now + 1000 * MS));
    timer.answered(now + 10 * MS);
    timer.answered(now + 40 * MS);
    assert_eq!(timer.due(), Some(now + 50 * MS));
    timer.expired([NodeId(1)].into_iter(), now);
    assert!(!latencies.timer(Cost::FewKeys, now).avoids(NodeId(1)));
}
