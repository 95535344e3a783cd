//! The synchronous parts, and what a peer may send.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::partition::{PartitionId, PartitionSet};
use clewdb_protocol::version::{HybridTime, Stamp, UnixMillis, Version, WriterId};
use clewdb_protocol::{ErrorKind, Range};
use proptest::prelude::*;

use super::fixture::{aged, cluster, key};
use crate::cluster::merkle::digest::{LEAF_DEPTH, Place};
use crate::cluster::merkle::{Descent, Forest};
use crate::cluster::repair::Config;
use crate::cluster::replica::Floors;
use crate::cluster::tests::harness::deadline;
use crate::cluster::tombstones::floors::{decode, encode};
use crate::cluster::transfer::message::{Ask, PageRequest, Purpose};
use crate::storage::{Change, Header, Keyspace, Previous, Record, SeqNo};

fn version(millis: u64) -> Version {
    Version::of(Stamp { time: HybridTime::at(UnixMillis(millis)), writer: WriterId(1) })
}

fn grow(forest: &mut Forest, records: &BTreeMap<u32, Header>) {
    for (&number, header) in records {
        forest.add_stored(Place::of(Keyspace::Keys, &key(number)), header);
    }
}

fn built(records: &BTreeMap<u32, Header>, floor: HybridTime) -> Forest {
    let mut forest = Forest::new(|_| floor);
    let mut grown = forest.begin(SeqNo(0));
    grow(&mut grown, records);
    forest.complete(&grown);
    forest
}

fn summary(forest: &Forest) -> (Vec<u64>, u64) {
    (forest.digests(&PartitionSet::ALL, 0, &[0]).unwrap(), forest.records(&PartitionSet::ALL))
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    #[test]
    fn trees_kept_through_writes_floors_and_rebuilds_equal_trees_built_afresh(
        steps in prop::collection::vec((0..8u8, 0..12u32, 0..60u64), 1..60),
    ) {
        let (mut records, mut floor) = (BTreeMap::new(), HybridTime(0));
        let (mut forest, mut growing) = (built(&records, floor), None);
        for (seq, (action, number, time)) in (1..).zip(steps) {
            let record = match action {
                0 | 1 => Record::new(version(seq), "value"),
                2 => Record { expires_at: Some(UnixMillis(time)), ..Record::new(version(seq), "") },
                3 => Record::tombstone(version(seq)),
                4 => Record::ERASED,
                5 => {
                    floor = floor.max(version(time.min(seq)).time());
                    forest.raise(|_| floor);
                    continue;
                }
                _ => {
                    match growing.take() {
                        Some(grown) => forest.complete(&grown),
                        None => grow(growing.insert(forest.begin(SeqNo(seq))), &records),
                    }
                    continue;
                }
            };
            let previous = records.insert(number, record.header());
            let previous = previous.map_or(Previous::Absent, Previous::Was);
            let (seq, keyspace, key) = (SeqNo(seq), Keyspace::Keys, key(number));
            forest.apply(&Change { seq, keyspace, key, record, previous });
        }
        growing.inspect(|grown| forest.complete(grown));
        let mut grown = forest.begin(SeqNo(u64::MAX));
        grow(&mut grown, &records);
        forest.complete(&grown);
        prop_assert_eq!(summary(&forest), summary(&built(&records, floor)));
    }
}

#[test]
fn fingerprints_are_fixed_for_good() {
    let place = Place::of(Keyspace::Keys, b"user:1");
    assert_eq!((place.leaf(), place.fingerprint(version(1))), (15_194, 5_060_811_130_494_184_399));
}

#[test]
fn a_descent_forgives_a_write_in_flight_and_finds_a_missed_one() {
    let at = |millis| Record::new(version(millis), "").header();
    let mut records: BTreeMap<_, _> = (0..2000).map(|number| (number, at(1))).collect();
    let behind = built(&records, HybridTime(0));
    records.insert(7, at(2));
    let caught_up = built(&records, HybridTime(0));
    records.insert(8, at(2));
    let theirs = built(&records, HybridTime(0));

    let mut descent = Descent::new(false);
    while let Some((depth, nodes)) = descent.question() {
        let ours = if descent.looks() == 0 { &behind } else { &caught_up };
        let [ours, theirs] =
            [ours, &theirs].map(|forest| forest.digests(&PartitionSet::ALL, depth, nodes).unwrap());
        descent.answer(&theirs, &ours, &ours);
    }
    assert_eq!(Vec::from_iter(descent.into_leaves()), [Place::of(Keyspace::Keys, &key(8)).leaf()]);
}

#[test]
fn floors_are_read_back_and_a_newer_or_broken_layout_is_refused() {
    let mut floors = Floors::default();
    floors.raise(PartitionId::try_from(9).unwrap(), HybridTime(5), HybridTime(3));
    let bytes = encode(&floors);
    assert_eq!(bytes.len(), 1 + 3 * 18);
    assert!(decode(&bytes).unwrap() == floors);
    for broken in (0..bytes.len()).map(|end| bytes[..end].to_vec()) {
        assert_eq!(decode(&broken).unwrap_err().kind(), ErrorKind::Corruption);
    }
    assert!(decode(&[&bytes[..], &bytes[1..]].concat()).is_err());
    assert!(decode(&[2]).unwrap_err().message().contains("format 2"));
}

#[test]
fn an_impossible_setting_is_named() {
    let config = Config::default;
    assert_eq!(config().validate(), Ok(()));
    for (name, config) in [
        ("interval", Config { interval: Duration::ZERO, ..config() }),
        ("tombstone-grace", Config { tombstone_grace: Duration::MAX, ..config() }),
        ("transfer-rate", Config { bytes_per_second: 0, ..config() }),
    ] {
        assert!(config.validate().unwrap_err().message().contains(name));
    }
}

#[tokio::test]
async fn malformed_requests_are_refused_and_change_nothing() {
    let cluster = cluster(2).await;
    let (node, peer) = (cluster.node(0), cluster.node(1));
    let (repair, map) = (node.cluster.repair(), node.cluster.membership().map());
    let (purpose, all) = (Purpose::Repair, || Box::new(PartitionSet::ALL));
    let digests = |depth, nodes| Ask::Digests { purpose, partitions: all(), depth, nodes };
    let page = |keyspace| {
        let (range, leaves) = (Range::all(), Bytes::from_static(b"junk"));
        Ask::Page(PageRequest { purpose, keyspace, range, leaves, held: Vec::new(), bytes: 1 })
    };
    for ask in [
        digests(LEAF_DEPTH + 1, vec![0]),
        digests(0, vec![u16::MAX]),
        digests(1, vec![0; 17]),
        page(Keyspace::Meta),
        page(Keyspace::Keys),
        Ask::Seal { partitions: all(), floor: HybridTime(u64::MAX) },
        Ask::Settle { partitions: all(), floor: aged(5).time() },
    ] {
        let refusal = repair.ask(&map, peer.id, ask, deadline()).await.unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::Invalid, "{refusal}");
    }
    assert!(peer.cluster.repair().handle(node.id, "junk".into(), deadline()).await.is_err());
    assert!(*peer.cluster.replica().floors() == Floors::default());
}
