use std::sync::Arc;

use clewdb_protocol::partition::{PartitionId, PartitionSet};
use clewdb_protocol::peer::{ClusterId, NodeId};
use clewdb_protocol::{Error, ErrorKind};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::cluster::quorum::cover::Groups;
use crate::cluster::quorum::tracker::Shares;
use crate::cluster::quorum::{Cover, Level, Tracker, Verdict, Votes};
use crate::cluster::ring::{ClusterMap, Epoch};

/// A partition's owners are three neighbours on a ring of `nodes`.
fn neighbours(partition: PartitionId, nodes: u64) -> Vec<NodeId> {
    (0..3).map(|step| NodeId((partition.index() as u64 + step) % nodes)).collect()
}

/// A ring of five nodes, which a sixth may be joining.
fn groups(joining: bool) -> Arc<Groups> {
    let next = |partition| if joining { neighbours(partition, 6) } else { Vec::new() };
    Arc::new(Groups::new(Epoch(1), |partition| [neighbours(partition, 5), next(partition)]))
}

fn ask(tracker: &mut Tracker) -> Shares {
    let mut shares = Shares::default();
    tracker.ask_fewest(|node| node, &mut shares);
    shares
}

#[test]
fn each_wanted_partition_goes_to_as_few_of_its_usable_owners_as_its_level_needs() {
    let wanted: PartitionSet = PartitionId::all().step_by(5).collect();
    for (wanted, copies, nodes) in
        [(PartitionSet::ALL, 1, 3), (PartitionSet::ALL, 2, 4), (wanted, 2, 2)]
    {
        let cover = Cover::new(groups(false), &wanted);
        let votes = cover.votes(Level::Count(copies), 3);
        let mut tracker = votes.map(|votes| votes.without(|node| node.0 == 2)).collect();
        let shares = ask(&mut tracker).0.into_iter();
        let shares = Vec::from_iter(shares.map(|(node, items)| (node, cover.partitions(items))));
        assert_eq!(shares.len(), nodes);
        for partition in wanted.iter() {
            let asked = Vec::from_iter(shares.iter().filter(|(_, set)| set.contains(partition)));
            let owners = neighbours(partition, 5);
            assert_eq!(asked.len(), copies);
            assert!(asked.iter().all(|(node, _)| node.0 != 2 && owners.contains(node)));
        }
    }
}

#[test]
fn a_sum_counts_each_item_once_in_any_order_of_answers_hedges_and_a_failure() {
    let mut discarded = 0;
    for joining in [false, true] {
        let cover = Cover::new(groups(joining), &PartitionSet::ALL);
        for seed in 0..300 {
            let mut random = SmallRng::seed_from_u64(seed);
            let mut tracker: Tracker = cover.votes(Level::Count(1), 3).collect();
            let (mut calls, mut summed) = (Vec::new(), vec![0; tracker.items().len()]);
            let failing = NodeId(random.random_range(0..6));
            while tracker.verdict() == Verdict::Open {
                calls.extend(ask(&mut tracker).0);
                if random.random_bool(0.3) {
                    tracker.hedge();
                    continue;
                }
                let (node, items) = calls.swap_remove(random.random_range(0..calls.len()));
                if node == failing {
                    tracker.reject(node, &items, Error::unavailable("it failed"));
                } else if tracker.accept_disjoint(node, &items) {
                    let served = items.into_iter().filter(|&item| tracker.serves_reads(node, item));
                    served.for_each(|item| summed[item as usize] += 1);
                } else {
                    discarded += 1;
                }
            }
            assert_eq!(tracker.verdict(), Verdict::Reached, "seed {seed}");
            assert!(summed.iter().all(|&times| times == 1), "seed {seed}: {summed:?}");
        }
    }
    assert!(discarded > 0);
}

#[test]
fn a_lost_quorum_names_its_failed_owners_unless_the_request_was_at_fault() {
    let [a, b, c] = [1, 2, 3].map(NodeId);
    let map = ClusterMap::found(ClusterId(7), 3, a, "alpha", "alpha:1");
    let explain = |owners: &[NodeId], cause| {
        let votes = Votes::write(owners, &[], Level::Majority).without(|node| node == b);
        let mut tracker = Tracker::from_iter([Votes::write(&[c], &[], Level::All), votes]);
        tracker.reject(a, &[1], cause);
        assert_eq!(tracker.verdict(), Verdict::Lost);
        tracker.explain(&map)
    };
    let error = explain(&[a, b, c], Error::overloaded("it is busy"));
    assert_eq!(error.kind(), ErrorKind::Overloaded);
    assert_eq!(
        explain(&[a, b, c], Error::unavailable("it is gone")).kind(),
        ErrorKind::Unavailable
    );
    assert!(error.message().contains("\"alpha\": it is busy"), "{error}");
    assert!(error.message().contains("it is down"), "{error}");
    assert_eq!(explain(&[a, b, c], Error::invalid("too old")), Error::invalid("too old"));
    assert_eq!(explain(&[a], Error::overloaded("it is busy")), Error::overloaded("it is busy"));
}
