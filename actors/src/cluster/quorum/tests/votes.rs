use clewdb_protocol::peer::NodeId;

use crate::cluster::quorum::{Level, Verdict, Votes};

const A: NodeId = NodeId(1);
const B: NodeId = NodeId(2);
const C: NodeId = NodeId(3);
const D: NodeId = NodeId(4);

fn after(mut votes: Votes, yes: &[NodeId]) -> Verdict {
    yes.iter().for_each(|&node| votes.record(node, true));
    votes.verdict()
}

#[test]
fn a_joining_node_never_makes_up_the_old_quorum() {
    let votes = Votes::write(&[A, B, C], &[A, B, D], Level::Majority);
    assert_eq!(after(votes.clone(), &[A, D]), Verdict::Open);
    assert_eq!(after(votes.clone(), &[A, C]), Verdict::Open);
    assert_eq!(after(votes.clone(), &[A, C, D]), Verdict::Reached);
    assert_eq!(after(votes.clone(), &[A, B]), Verdict::Reached);
    assert!(!votes.serves_reads(D));
    assert_eq!(votes.without(|node| node == B || node == C).verdict(), Verdict::Lost);
}

#[test]
fn a_version_on_one_of_two_owners_is_written_back() {
    let votes = Votes::write_back(&[A, B], &[], Level::Majority);
    assert_eq!(after(votes, &[A]), Verdict::Open);
}

#[test]
fn repeated_answers_and_strangers_do_not_count() {
    let votes = Votes::write(&[A, B, C], &[], Level::Majority);
    assert_eq!(after(votes, &[A, A, D]), Verdict::Open);
    assert_eq!(Votes::write(&[], &[], Level::Majority).verdict(), Verdict::Lost);
}

#[test]
fn a_read_asks_no_more_than_it_needs_until_one_fails_or_is_slow() {
    let mut votes = Votes::read(&[A, B, C, D], &[], Level::Count(2), 4);
    let asked =
        |votes: &mut Votes| -> Vec<_> { std::iter::from_fn(|| votes.ask(|node| node)).collect() };
    assert_eq!(asked(&mut votes), [A, B]);
    votes.record(A, true);
    votes.record(B, false);
    assert_eq!(asked(&mut votes), [C]);
    votes.hedge();
    assert_eq!(asked(&mut votes), [D]);
    assert_eq!(after(votes, &[C]), Verdict::Reached);
}

/// Every set of nodes that satisfies `votes`, as a bit mask.
fn quorums(votes: &Votes) -> Vec<u64> {
    let nodes = |set: u64| (0..6).filter(move |n| set >> n & 1 == 1).map(NodeId);
    let reaches = |&set: &u64| after(votes.clone(), &Vec::from_iter(nodes(set)));
    (0..64).filter(|set| reaches(set) == Verdict::Reached).collect()
}

#[test]
fn reads_meet_writes_and_write_backs_on_either_side_of_a_change() {
    let level = Level::Majority;
    let ids = |range: std::ops::Range<u64>| Vec::from_iter(range.map(NodeId));
    for n in 1..=5 {
        for next in [ids(0..n + 1), ids(1..n + 1), ids(1..n)] {
            let (old, next) = (&ids(0..n)[..], &next[..]);
            let replicas = old.len().max(next.len());
            let during = Votes::read(old, next, level, replicas);
            let completed = Votes::read(next, &[], level, replicas);
            let meets = |read: &Votes, write: &Votes, among: &[NodeId]| {
                let among: u64 = among.iter().map(|node| 1 << node.0).sum();
                let writes = quorums(write);
                quorums(read).iter().all(|r| writes.iter().all(|w| r & w & among != 0))
            };
            for write in [Votes::write(old, next, level), Votes::write_back(old, next, level)] {
                assert!(meets(&during, &write, old), "{old:?} to {next:?}");
                assert!(meets(&completed, &write, next), "{old:?} to {next:?}");
            }
            assert!(meets(&during, &Votes::write(next, &[], level), next));
        }
    }
}

#[test]
fn a_read_in_a_change_meets_every_overlapping_write_that_follows_the_change() {
    let ids = |range: std::ops::Range<usize>| Vec::from_iter(range.map(|n| NodeId(n as u64)));
    for replicas in 1..=5 {
        let counts = (1..=replicas).map(Level::Count);
        let levels = Vec::from_iter(counts.chain([Level::Majority, Level::All]));
        // One owner is replaced; or a ring that is smaller than N grows or shrinks.
        let grown = (1..replicas).map(|n| (ids(0..n), ids(0..n + 1)));
        let changes = grown.flat_map(|(few, more)| [(few.clone(), more.clone()), (more, few)]);
        for (old, next) in changes.chain([(ids(0..replicas), ids(1..replicas + 1))]) {
            for &read in &levels {
                let reads = quorums(&Votes::read(&old, &next, read, replicas));
                let overlaps = |write: &&Level| read.of(replicas) + write.of(replicas) > replicas;
                for &write in levels.iter().filter(overlaps) {
                    // A count is capped in a small ring, where it may not overlap even at rest.
                    if read.of(next.len()) + write.of(next.len()) <= next.len() {
                        continue;
                    }
                    let writes = quorums(&Votes::write(&next, &[], write));
                    let meet = reads.iter().all(|r| writes.iter().all(|w| r & w != 0));
                    assert!(meet, "{read:?} misses {write:?}, from {old:?} to {next:?}");
                }
            }
        }
    }
}

#[test]
fn a_lone_node_serves_quorum_reads_while_the_node_that_joins_it_is_down() {
    let votes = Votes::read(&[A], &[A, B], Level::Majority, 3).without(|node| node == B);
    assert_eq!(after(votes, &[A]), Verdict::Reached);
}
