//! Commits that stop halfway, and the interleavings that a ring must survive. A test plays the part of
//! the coordinator, one step on one replica at a time.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::ErrorKind;
use clewdb_protocol::commit::{Check, Commit, Expect, Item};
use clewdb_protocol::partition::PartitionId;
use clewdb_protocol::peer::Class;
use clewdb_protocol::request::{Options, Response as Answer};
use clewdb_protocol::version::{HybridTime, Stamp, Version};

use super::harness::without_healing;
use super::harness::{Reception, STORE, TestCluster, TestNode, deadline, eventually, mutation};
use crate::cluster::Config;
use crate::cluster::coordinator::Snapshot;
use crate::cluster::decrees::{Ballot, CommitId, Committed, Decree, Slot, Voted};
use crate::cluster::intents::{AttemptId, Claim, Expected};
use crate::cluster::replica::{Prepare, Prepared, Response, Route, Step};
use crate::storage::{FileSystem, Keyspace, Record};

/// A commit of one value to `x` and to `y`, which are absent.
struct ByHand {
    id: CommitId,
    value: Bytes,
    patience: Duration,
}

async fn step(node: &TestNode, step: Step) -> Response {
    let route = Route { epoch: node.cluster.membership().map().epoch, is_majority: true };
    node.cluster.replica().serve(node.id, route, step.into(), deadline()).await.unwrap()
}

fn home() -> PartitionId {
    PartitionId::of(b"x")
}

impl ByHand {
    fn new(node: &TestNode, value: &str) -> Self {
        let (id, value) = (CommitId(node.version().base), Bytes::copy_from_slice(value.as_bytes()));
        Self { id, value, patience: Duration::from_millis(500) }
    }

    async fn prepare(&self, node: &TestNode) -> Prepared {
        let claims = (0..).zip(["x", "y"]).filter(|(_, key)| node.owns(key));
        let claims = Vec::from_iter(claims.map(|(position, key)| Claim {
            keyspace: Keyspace::Keys,
            key: key.into(),
            expected: Expected::Unknown,
            write: Some(position),
        }));
        let prepare = Prepare {
            attempt: AttemptId { commit: self.id, number: 1 },
            home: home(),
            patience: self.patience,
            values: vec![Some(self.value.clone()); claims.len()],
            claims,
            ranges: Vec::new(),
            cut: None,
            may_refuse: true,
        };
        let Response::Prepared(prepared) = step(node, Step::Prepare(prepare)).await else {
            panic!()
        };
        prepared
    }

    /// Takes both steps on each of `nodes`, and tells none of them the outcome.
    async fn decide_on(&self, nodes: &[Arc<TestNode>]) {
        let stamp = nodes.iter().map(|node| node.version().base).max().unwrap();
        for node in nodes {
            // The vote comes first here, so that a slow machine cannot have the commit aborted.
            assert!(!node.owns("x") || self.vote(node, stamp).await);
        }
        for node in nodes {
            assert!(matches!(self.prepare(node).await, Prepared::Placed { .. }));
        }
    }

    async fn vote(&self, node: &TestNode, stamp: Stamp) -> bool {
        let slot = Slot { base: Stamp { time: HybridTime(1), ..Stamp::ZERO }, expires_at: None };
        let decree =
            Decree::Commit(Arc::new(Committed { attempt: 1, stamp, slots: vec![Some(slot); 2] }));
        let (commit, ballot, decree) = (self.id, Ballot::FIRST, Some(decree));
        let voted = step(node, Step::Ballot { commit, home: home(), ballot, decree }).await;
        matches!(voted, Response::Voted(Voted::Yes(_)))
    }

    async fn outcome(&self, node: &TestNode) -> Result<Answer, ErrorKind> {
        let options = Options::default();
        let outcome = node.cluster.transactions().outcome(self.id.0, home(), Vec::new(), &options);
        outcome.await.map_err(|error| error.kind())
    }
}

async fn both(
    node: &TestNode,
    snapshot: Option<&Snapshot>,
) -> Result<Vec<Option<Bytes>>, ErrorKind> {
    let (keys, options) = (vec!["x".into(), "y".into()], Options::default());
    node.coordinator().get_many(keys, snapshot, &options).await.map_err(|error| error.kind())
}

fn twice(value: &str) -> Result<Vec<Option<Bytes>>, ErrorKind> {
    Ok(vec![Some(Bytes::copy_from_slice(value.as_bytes())); 2])
}

async fn put_if(node: &TestNode, key: &'static str, expect: Expect) -> Answer {
    let checks = vec![Check { item: Item::Key(key.into()), expect }];
    let commit =
        Commit { checks, mutations: vec![mutation(key, Some("new"))], ..Commit::default() };
    node.cluster.transactions().commit(commit, None, &Options::default()).await.unwrap()
}

#[tokio::test]
async fn a_commit_that_was_never_decided_is_aborted_for_good_by_whoever_meets_it() {
    let cluster = TestCluster::start(3).await;
    let (nodes, commit) = (cluster.running(), ByHand::new(&cluster.node(0), "v"));
    for node in &nodes {
        commit.prepare(node).await;
    }
    assert_eq!(both(&nodes[2], None).await, Ok(vec![None, None]));
    let stamp = nodes[0].version().base;
    let late = futures_util::future::join_all(nodes.iter().map(|node| commit.vote(node, stamp)));
    assert!(late.await.into_iter().filter(|&yes| yes).count() < 2);
    assert_eq!(commit.outcome(&nodes[1]).await, Ok(Answer::Aborted));
    cluster.until_all("no intent is left", |it| it.cluster.replica().pending_intents() == 0).await;
}

#[tokio::test]
async fn a_decided_commit_outlives_a_power_cut_and_shows_whole_in_reads_and_snapshots() {
    let cluster = TestCluster::with(3, without_healing).await;
    let commit = ByHand { patience: Duration::from_secs(60), ..ByHand::new(&cluster.node(0), "v") };
    commit.decide_on(&cluster.running()[..2]).await;
    (0..3).for_each(|index| cluster.cut_power(index));
    for index in [1, 2] {
        cluster.restart(index).await;
    }
    let node = cluster.node(2);
    cluster.until_seen(1, clewdb_protocol::admin::Liveness::Alive).await;
    let snapshot = node.coordinator().snapshot(&Options::default()).await.unwrap();
    assert_eq!(both(&node, Some(&snapshot)).await, twice("v"));
    assert_eq!(both(&node, None).await, twice("v"));
}

#[tokio::test]
async fn a_condition_fails_on_a_version_only_once_a_majority_has_it() {
    let cluster = TestCluster::with(3, without_healing).await;
    let nodes = cluster.running();
    let version = nodes[2].version();
    nodes[2].plant("x", Record::new(version, "minority")).await.unwrap();
    nodes[1].receive(Class::Quorum, Reception::Refused);
    let refused = Answer::Refused { check: 0, current: Some(version) };
    assert_eq!(put_if(&nodes[0], "x", Expect::Absent).await, refused);
    assert_eq!(nodes[0].stored("x").as_deref(), Some("minority"));
}

#[tokio::test]
async fn a_put_if_absent_beats_a_tombstone_that_only_the_replica_which_missed_it_still_has() {
    let cluster = TestCluster::with(3, without_healing).await;
    let nodes = cluster.running();
    nodes[2].plant("x", Record::tombstone(nodes[2].version())).await.unwrap();
    let (floor, mut floors) =
        (nodes[2].version().time(), (*nodes[0].cluster.replica().floors()).clone());
    floors.raise(home(), floor, floor);
    nodes.iter().for_each(|node| node.cluster.replica().set_floors(floors.clone()));
    nodes[2].receive(Class::Quorum, Reception::Refused);
    assert!(matches!(put_if(&nodes[0], "x", Expect::Absent).await, Answer::Committed(_)));
    assert_eq!(nodes[2].get("x").await.unwrap().as_deref(), Some("new"));
}

#[tokio::test]
async fn a_plain_write_that_a_majority_takes_beats_a_commit_that_met_a_higher_floor() {
    let cluster = TestCluster::with(3, without_healing).await;
    let nodes = cluster.running();
    let (slow, mut floors) = (nodes[0].version(), (*nodes[0].cluster.replica().floors()).clone());
    floors.raise(home(), nodes[0].version().time(), HybridTime(0));
    nodes[0].cluster.replica().set_floors(floors);
    nodes[2].receive(Class::Quorum, Reception::Refused);
    assert!(matches!(put_if(&nodes[0], "x", Expect::Absent).await, Answer::Committed(_)));
    for node in &nodes[1..] {
        node.plant("x", Record::new(slow, "slow")).await.unwrap();
    }
    assert_eq!(nodes[0].get("x").await.unwrap().as_deref(), Some("slow"));
}

#[tokio::test]
async fn a_batch_on_a_node_left_alone_does_not_supersede_a_later_write_with_an_earlier_stamp() {
    let cluster = TestCluster::start(2).await;
    cluster.remove(1).await;
    let node = cluster.node(0);
    let stamped = Options { stamp: Some(node.version().base), ..Options::default() };
    let commit = Commit { mutations: vec![mutation("x", Some("batch"))], ..Commit::default() };
    node.cluster.transactions().commit(commit, None, &Options::default()).await.unwrap();
    node.write("x", Some("later"), &stamped).await.unwrap();
    assert_eq!(node.get("x").await.unwrap().as_deref(), Some("later"));
}

#[tokio::test]
async fn a_snapshot_does_not_show_a_plain_write_that_supersedes_half_of_a_later_commit() {
    let cluster = TestCluster::with(3, without_healing).await;
    let (nodes, options) = (cluster.running(), Options::default());
    let version: Version = nodes[2].version();
    nodes[2].plant("x", Record::new(version, "plain")).await.unwrap();
    nodes[0].receive(Class::Quorum, Reception::Refused);
    let [early, late] = [(); 2].map(|()| nodes[2].coordinator().snapshot(&options));
    let (early, late) = (early.await.unwrap(), late.await.unwrap());

    nodes[0].receive(Class::Quorum, Reception::Open);
    nodes[2].receive(Class::Quorum, Reception::Refused);
    let mutations = ["x", "y"].map(|key| mutation(key, Some("later"))).into();
    let commit = Commit { mutations, ..Commit::default() };
    nodes[0].cluster.transactions().commit(commit, None, &options).await.unwrap();
    nodes[2].receive(Class::Quorum, Reception::Open);
    for snapshot in [early, late] {
        assert_eq!(both(&nodes[2], Some(&snapshot)).await, Err(ErrorKind::Unavailable));
    }
}

#[tokio::test]
async fn a_snapshot_does_without_a_node_whose_disk_is_full_even_its_own() {
    let cluster = TestCluster::start(3).await;
    let disk = cluster.disk(0);
    disk.set_capacity(Some(disk.used_bytes()));
    for node in cluster.running() {
        let snapshot = node.coordinator().snapshot(&Options::default()).await.unwrap();
        assert_eq!(both(&node, Some(&snapshot)).await, Ok(vec![None, None]));
    }
}

#[tokio::test]
async fn a_read_of_one_sees_a_commit_that_took_both_copies() {
    let cluster = TestCluster::start(2).await;
    let (writer, reader) = (cluster.node(0), cluster.node(1));
    assert!(matches!(put_if(&writer, "x", Expect::Absent).await, Answer::Committed(_)));
    assert_eq!(reader.stored("x").as_deref(), Some("new"));
}

#[tokio::test]
async fn a_commit_and_its_outcome_move_to_owners_that_never_heard_of_it() {
    let cluster = TestCluster::with(2, without_healing).await;
    let commit = ByHand::new(&cluster.node(0), "v");
    commit.decide_on(&cluster.running()).await;
    let newcomer = cluster.add().await;
    cluster.join(newcomer).await;
    for index in [0, 1] {
        cluster.remove(index).await;
    }
    let node = cluster.node(newcomer);
    assert_eq!(both(&node, None).await, twice("v"));
    assert_eq!(commit.outcome(&node).await, Ok(Answer::Committed(None)));
}

#[tokio::test]
async fn an_intent_does_not_hold_up_the_forced_removal_of_one_of_two_deciders() {
    let two_copies = |config: &mut Config| config.membership.replicas = Some(2);
    let cluster = TestCluster::with(3, two_copies).await;
    let commit = ByHand { patience: Duration::from_secs(2), ..ByHand::new(&cluster.node(0), "v") };
    commit.decide_on(&cluster.running()).await;
    let lost = (0..3).find(|&index| cluster.node(index).owns("x")).unwrap();
    cluster.kill(lost).await;
    cluster.force_remove(lost).await;
    assert_eq!(both(&cluster.running()[0], None).await, twice("v"));
}

#[tokio::test]
async fn a_replica_whose_intents_are_damaged_is_mended_though_its_peer_needs_its_vote() {
    let cluster = TestCluster::with(2, without_healing).await;
    // It must not compress, so that its table is the largest.
    let value = String::from_iter((0..8_000).map(|_| rand::random_range('a'..='z')));
    let commit =
        ByHand { patience: Duration::from_secs(3), ..ByHand::new(&cluster.node(0), &value) };
    commit.decide_on(&cluster.running()).await;
    cluster.node(0).storage.flush(deadline()).await.unwrap();
    cluster.kill(0).await;
    let disk = cluster.disk(0);
    let tables = disk.list(Path::new(STORE)).unwrap().into_iter().filter(|it| it.ends_with(".sst"));
    let tables = tables.map(|table| Path::new(STORE).join(table));
    disk.flip_byte(&tables.max_by_key(|it| disk.map(it).unwrap().len()).unwrap(), 100).unwrap();

    cluster.restart(0).await;
    let node = cluster.node(0);
    assert!(node.cluster.replica().abstentions().is_everything());
    eventually("it is mended", || node.cluster.replica().is_intact()).await;
    assert_eq!([node.stored("x"), node.stored("y")], [Some(value.clone()), Some(value)]);
    assert!(node.storage.damage().is_empty());
}

#[tokio::test]
async fn outcomes_are_forgotten_only_with_every_node_and_then_nothing_of_that_age_is_taken() {
    let retention = Duration::from_millis(1_500);
    let cluster =
        TestCluster::with(3, move |config| config.transactions.retention = retention).await;
    let (nodes, commit) = (cluster.running(), ByHand::new(&cluster.node(0), "v"));
    nodes[2].receive(Class::Quorum, Reception::Refused);
    commit.decide_on(&nodes[..2]).await;
    let marks = |node: &TestNode| {
        // An idle cluster's clock stands still, and no floor is put above it.
        node.version();
        node.cluster.replica().decrees().marks()
    };
    eventually("a sweep has begun", || marks(&nodes[0]).sealed > commit.id.0.time).await;
    assert_eq!(commit.outcome(&nodes[0]).await, Ok(Answer::Committed(None)));

    nodes[2].receive(Class::Quorum, Reception::Open);
    for node in &nodes[..2] {
        eventually("it is forgotten", || marks(node).forgotten > commit.id.0.time).await;
    }
    assert_eq!(commit.outcome(&nodes[2]).await, Err(ErrorKind::NotFound));
    assert!(matches!(commit.prepare(&nodes[2]).await, Prepared::TooOld));
    assert_eq!(both(&nodes[2], None).await, twice("v"));
}
