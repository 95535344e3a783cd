//! Scans across partitions, against a model.

use std::collections::BTreeMap;

use bytes::Bytes;
use clewdb_protocol::peer::Class;
use clewdb_protocol::request::{Options, PAGE_BYTES};
use clewdb_protocol::{Consistency, Range};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::harness::{Reception, TestCluster, TestNode, at, puts, without_healing};
use crate::storage::Record;

/// All the pages of a scan.
async fn pages(
    node: &TestNode,
    mut range: Range,
    reverse: bool,
    limit: usize,
) -> Vec<Vec<(Bytes, Bytes)>> {
    let (mut pages, options) = (Vec::new(), Options::default());
    loop {
        let page =
            node.coordinator().scan_keys(range.clone(), reverse, limit, None, &options).await;
        let page = page.unwrap();
        assert!(page.entries.len() <= limit);
        pages.push(page.entries.into_iter().map(|entry| (entry.key, entry.value)).collect());
        let Some(key) = page.resume else { return pages };
        range = range.past(&key, reverse);
    }
}

#[tokio::test]
async fn scans_match_a_model_though_each_write_missed_a_replica() {
    for (nodes, seed) in [(1, 1), (3, 2), (5, 3)] {
        let cluster = TestCluster::with(nodes, without_healing).await;
        let (mut random, mut model) = (SmallRng::seed_from_u64(seed), BTreeMap::new());
        for round in 0..12 {
            for n in 0..40 {
                let key = format!("k{}", random.random_range(0..150));
                let value = random.random_bool(0.6).then(|| Bytes::from(format!("{round}/{n}")));
                let (version, expires_at) = (cluster.node(0).version(), None);
                let mut owners = cluster.running();
                owners.retain(|node| node.owns(&key));
                if owners.len() == 3 {
                    owners.remove(random.random_range(0..3));
                }
                for owner in owners {
                    owner
                        .plant(&key, Record { version, expires_at, value: value.clone() })
                        .await
                        .unwrap();
                }
                model.insert(Bytes::from(key), value);
            }
            let mut bound = || format!("k{}", random.random_range(0..99));
            let range = match round % 3 {
                0 => Range::all(),
                1 => Range::prefix("k1").after(bound()),
                _ => Range::all().through(bound()),
            };
            let live = model.iter().filter_map(|(key, value)| Some((key.clone(), value.clone()?)));
            let mut expected: Vec<_> = live.filter(|(key, _)| range.contains(key)).collect();
            let reverse = round % 2 == 1;
            if reverse {
                expected.reverse();
            }
            let (node, limit) = (cluster.node(round % nodes), [1, 7, 1000, 3][round % 4]);
            let found = pages(&node, range, reverse, limit).await.concat();
            assert_eq!(found, expected, "{nodes} nodes, round {round}");
        }
        cluster.assert_no_restarts();
    }
}

#[tokio::test]
async fn what_a_scan_has_returned_is_on_a_quorum() {
    let cluster = TestCluster::with(3, without_healing).await;
    let first = cluster.node(0);
    first.write("deleted", Some("v"), &at(Consistency::All)).await.unwrap();
    first.plant("deleted", Record::tombstone(first.version())).await.unwrap();
    first.plant("put", Record::new(first.version(), "v")).await.unwrap();
    let expected = [("put".into(), "v".into())];
    assert_eq!(pages(&first, Range::all(), false, 10).await.concat(), expected);

    cluster.kill(0).await;
    assert_eq!(pages(&cluster.node(1), Range::all(), true, 10).await.concat(), expected);
}

#[tokio::test]
async fn pages_are_bounded_in_bytes_and_a_slow_replica_does_not_hold_them_up() {
    let cluster = TestCluster::with(4, without_healing).await;
    let (node, value) = (cluster.node(0), "x".repeat(PAGE_BYTES / 4));
    node.coordinator().write_keys(puts(20, &value), &at(Consistency::All)).await.unwrap();
    cluster.node(1).receive(Class::Quorum, Reception::Stalled);

    for index in [0, 2] {
        let pages = pages(&cluster.node(index), Range::all(), false, 1000).await;
        assert!(pages.iter().all(|page| page.len() <= 4));
        assert_eq!(pages.concat().len(), 20);
    }
}
