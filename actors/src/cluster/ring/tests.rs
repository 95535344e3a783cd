//! Placement, and what each change does to a map.

use clewdb_protocol::admin::RingState;
use clewdb_protocol::feature::FeatureLevel;
use clewdb_protocol::partition::{PARTITIONS, PartitionId};
use clewdb_protocol::peer::{ClusterId, NodeId};
use clewdb_protocol::{AliasChange, ErrorKind, FieldKind, Result, Schema, SchemaChange};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::{ChangeId, CheckedMap, ClusterMap, MapChange, MapChange::*};

impl ClusterMap {
    fn make(&mut self, change: MapChange) -> Result<bool> {
        let next = self.apply(ChangeId(rand::random()), &change)?;
        Ok(next.map(|next| *self = next).is_some())
    }

    fn refusal(&mut self, change: MapChange) -> ErrorKind {
        self.make(change).unwrap_err().kind()
    }

    fn start_joining(&mut self, node: NodeId, name: &str) {
        self.make(admit(node, name, FeatureLevel::NEWEST)).unwrap();
        self.make(Join(name.into())).unwrap();
    }

    fn state_of(&self, name: &str) -> Option<RingState> {
        self.node_named(name).map(|node| self.members[&node].state)
    }
}

/// Active nodes named "1", "2" and so on, with those ids.
fn cluster_of(size: u64) -> ClusterMap {
    let mut map = ClusterMap::found(ClusterId(1), 3, NodeId(1), "1", "1");
    for node in 2..=size {
        map.start_joining(NodeId(node), &node.to_string());
        map.make(Activate(node.to_string())).unwrap();
    }
    map
}

fn admit(node: NodeId, name: &str, supports: FeatureLevel) -> MapChange {
    Admit { node, name: name.into(), addr: name.into(), supports }
}

fn create(name: &str) -> MapChange {
    CreateCollection { name: name.into(), schema: Schema::new() }
}

fn alias(alias: &str, collection: &str) -> AliasChange {
    AliasChange::Set { alias: alias.into(), collection: collection.into() }
}

#[test]
fn shares_stay_within_a_quarter_of_even_as_a_cluster_grows() {
    for (seed, replicas) in (0..8).zip([1, 3].into_iter().cycle()) {
        let mut random = SmallRng::seed_from_u64(seed);
        let mut map = ClusterMap::found(ClusterId(1), replicas, NodeId(random.random()), "1", "");
        for size in 2..=10 {
            map.start_joining(NodeId(random.random()), &size.to_string());
            map.make(Activate(size.to_string())).unwrap();
            assert_eq!(map.ring().shares().len(), size);
            assert!(map.ring().imbalance() < 0.25, "seed {seed}: {:?}", map.ring().shares());
        }
    }
}

#[test]
fn a_fifth_node_takes_a_fifth_of_the_copies_and_nothing_else_moves() {
    let mut map = cluster_of(4);
    map.start_joining(NodeId(5), "5");
    let moved = map.incoming(NodeId(5)).len() as f64 / (3 * PARTITIONS) as f64;
    assert!((0.17..0.23).contains(&moved), "{moved}");
    assert!((1..5).all(|node| map.incoming(NodeId(node)).is_empty()));
    assert!(map.partitions_of(NodeId(5)).is_empty());
    assert_eq!(map.receivers(), [NodeId(5)]);
}

#[test]
fn placement_is_the_same_in_every_release() {
    let map = cluster_of(5);
    let owners = PartitionId::all().flat_map(|partition| map.owners(partition).current);
    let table: Vec<u8> = owners.map(|node| node.0 as u8).collect();
    assert_eq!(crc32fast::hash(&table), 2_061_734_673);
}

#[test]
fn when_copies_become_fewer_the_nodes_that_stay_fetch_everything() {
    for size in [2, 3] {
        let mut map = cluster_of(size);
        map.make(Remove("2".into())).unwrap();
        assert!(map.incoming(NodeId(1)).is_all());
    }
}

#[test]
fn only_a_change_of_ownership_moves_the_ring_epoch() {
    let mut map = cluster_of(3);
    let (epoch, ring_epoch) = (map.epoch, map.ring_epoch);
    let admit = admit(NodeId(4), "4", FeatureLevel::NEWEST);
    for change in [create("c"), RevokeToken("t".into()), admit.clone()] {
        assert!(map.make(change).unwrap());
    }
    assert!(!map.make(admit).unwrap() && !map.make(Join("3".into())).unwrap());
    assert_eq!((map.epoch.0, map.ring_epoch), (epoch.0 + 3, ring_epoch));
    map.make(Join("4".into())).unwrap();
    assert_eq!(map.ring_epoch, map.epoch);
}

#[test]
fn the_ring_changes_one_node_at_a_time_and_keeps_an_active_one() {
    let mut map = cluster_of(3);
    map.start_joining(NodeId(4), "4");
    map.make(admit(NodeId(5), "5", FeatureLevel::NEWEST)).unwrap();
    assert_eq!(map.refusal(Join("5".into())), ErrorKind::Conflict);
    assert_eq!(map.refusal(Remove("1".into())), ErrorKind::Conflict);
    assert_eq!(map.refusal(Activate("5".into())), ErrorKind::Invalid);
    assert_eq!(map.refusal(Join("6".into())), ErrorKind::NotFound);
    assert_eq!(cluster_of(1).refusal(ForceRemove("1".into())), ErrorKind::Invalid);
}

#[test]
fn a_forced_removal_ends_a_join_or_joins_a_removal() {
    let mut joining = cluster_of(5);
    joining.start_joining(NodeId(6), "6");
    let mut map = joining.clone();
    map.make(ForceRemove("6".into())).unwrap();
    assert!(!map.is_changing() && map.state_of("6").is_none());

    let mut map = joining;
    map.make(ForceRemove("1".into())).unwrap();
    assert_eq!(map.state_of("6"), Some(RingState::None));
    let first = map.ring_epoch;
    map.make(ForceRemove("2".into())).unwrap();
    assert_eq!(map.voters().collect::<Vec<_>>(), [3, 4, 5].map(NodeId));
    assert!(!map.make(FinishRemoval(first)).unwrap(), "what moved for one is not enough for two");
    assert!(map.make(FinishRemoval(map.ring_epoch)).unwrap());
    assert!(!map.is_changing() && map.members.len() == 4);
}

#[test]
fn a_name_means_one_collection_and_a_recreated_one_has_a_new_id() {
    let mut map = cluster_of(1);
    map.make(create("c")).unwrap();
    map.make(Aliases(vec![alias("a", "c")])).unwrap();
    assert_eq!(map.refusal(create("c")), ErrorKind::Conflict);
    assert_eq!(map.refusal(create("a")), ErrorKind::Conflict);
    assert_eq!(map.refusal(create("a/b")), ErrorKind::Invalid);
    assert_eq!(map.refusal(Aliases(vec![alias("c", "c")])), ErrorKind::Conflict);
    assert_eq!(map.refusal(Aliases(vec![alias("b", "c"), alias("d", "x")])), ErrorKind::NotFound);
    assert_eq!(map.catalog.aliases_of("c"), ["a"]);

    let change = SchemaChange::SetIndex("year".into(), FieldKind::Integer);
    map.make(AlterCollection { name: "a".into(), change }).unwrap();
    let first = map.collection("c").unwrap().clone();
    assert!(first.schema.indexes.contains_key("year"));

    assert_eq!(map.refusal(DropCollection("a".into())), ErrorKind::Invalid);
    map.make(DropCollection("c".into())).unwrap();
    map.make(create("c")).unwrap();
    assert_ne!(map.collection("c").unwrap().id, first.id);
    assert!(map.collection("a").is_err());
}

#[test]
fn a_map_reads_back_the_same_and_an_impossible_one_is_refused() {
    let mut map = cluster_of(3);
    map.make(create("c")).unwrap();
    let json = serde_json::to_string(&map).unwrap();
    assert_eq!(*serde_json::from_str::<CheckedMap>(&json).unwrap(), map);
    for (sound, unsound) in [("\"replicas\":3", "\"replicas\":0"), ("\"active\"", "\"none\"")] {
        assert!(serde_json::from_str::<CheckedMap>(&json.replace(sound, unsound)).is_err());
    }
}

#[test]
fn the_level_rises_only_over_the_members_that_were_verified_and_then_keeps_older_nodes_out() {
    let mut map = ClusterMap { feature_level: FeatureLevel::V1, ..cluster_of(2) };
    let raise = |level, size| RaiseLevel { level, verified: (1..=size).map(NodeId).collect() };
    map.make(admit(NodeId(3), "3", FeatureLevel::V1)).unwrap();
    assert_eq!(map.refusal(raise(FeatureLevel::V2, 2)), ErrorKind::Conflict);

    let ring_epoch = map.ring_epoch;
    assert!(map.make(raise(FeatureLevel::V2, 3)).unwrap());
    assert!(!map.make(raise(FeatureLevel::V1, 3)).unwrap());
    assert_eq!((map.feature_level, map.ring_epoch), (FeatureLevel::V2, ring_epoch));
    assert_eq!(map.refusal(admit(NodeId(4), "4", FeatureLevel::V1)), ErrorKind::Unsupported);
}

#[test]
fn a_map_of_a_higher_level_is_refused_for_its_level_whatever_else_it_holds() {
    let json = serde_json::to_string(&cluster_of(1)).unwrap();
    let level = format!("\"feature_level\":{}", FeatureLevel::NEWEST);
    for later in ["\"feature_level\":200", "\"zones\":[],\"feature_level\":200"] {
        let refusal = serde_json::from_str::<CheckedMap>(&json.replace(&level, later)).unwrap_err();
        assert!(refusal.to_string().contains("is at feature level 200"), "{refusal}");
    }
}
