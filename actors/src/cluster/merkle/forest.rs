//! The Merkle trees of all partitions, as plain data.
//!
//! A digest is the wrapping sum of the fingerprints below it, so writes and a scan can be added in
//! any order: a tree is its snapshot's records plus every change after that snapshot.

use clewdb_protocol::Result;
use clewdb_protocol::limits::check_count;
use clewdb_protocol::partition::{PartitionId, PartitionSet};
use clewdb_protocol::version::HybridTime;

use super::digest::{self, FANOUT, LEAF_DEPTH, Place, REPLICATED};
use crate::storage::{Change, Header, Previous, SeqNo};

const NEVER: HybridTime = HybridTime(u64::MAX);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Stale,
    /// It holds the changes after this position, and awaits the records up to it.
    Building(SeqNo),
    Ready(SeqNo),
}

#[derive(Clone, Debug)]
struct Tree {
    state: State,
    /// Records that were deleted or expired before this are left out.
    floor: HybridTime,
    leaves: [u64; FANOUT as usize],
    records: u64,
    /// No record in the tree is deleted or expires before this. Overwrites leave it too low.
    first_deletion: HybridTime,
}

impl Tree {
    fn empty(state: State, floor: HybridTime) -> Self {
        Self { state, floor, leaves: Default::default(), records: 0, first_deletion: NEVER }
    }

    fn insert(&mut self, place: Place, header: &Header) {
        if !digest::is_purgeable(header, self.floor) {
            self.add(place.slot(), place.fingerprint(header.version), 1);
            self.first_deletion =
                self.first_deletion.min(digest::deletion_time(header).unwrap_or(NEVER));
        }
    }

    fn remove(&mut self, place: Place, header: &Header) {
        if !digest::is_purgeable(header, self.floor) {
            self.add(place.slot(), place.fingerprint(header.version).wrapping_neg(), -1);
        }
    }

    fn add(&mut self, slot: usize, digest: u64, records: i64) {
        self.leaves[slot] = self.leaves[slot].wrapping_add(digest);
        self.records = self.records.wrapping_add_signed(records);
    }

    fn is_ready(&self) -> bool {
        matches!(self.state, State::Ready(_))
    }
}

/// One tree for each partition, in about 700 KiB.
#[derive(Clone, Debug)]
pub struct Forest(Box<[Tree]>);

impl Forest {
    /// Trees that are all yet to be built.
    pub fn new(floor: impl Fn(PartitionId) -> HybridTime) -> Self {
        Self(PartitionId::all().map(|p| Tree::empty(State::Stale, floor(p))).collect())
    }

    /// Follows a write. Returns whether that left a tree stale.
    pub fn apply(&mut self, change: &Change) -> bool {
        if !REPLICATED.contains(&change.keyspace) {
            return false;
        }
        let place = Place::of(change.keyspace, &change.key);
        let tree = &mut self.0[place.partition.index()];
        match tree.state {
            State::Building(since) | State::Ready(since) if change.seq > since => {}
            _ => return false,
        }
        match change.previous {
            Previous::Unknown => tree.state = State::Stale,
            Previous::Absent => {}
            Previous::Was(previous) => tree.remove(place, &previous),
        }
        tree.insert(place, &change.record.header());
        tree.state == State::Stale
    }

    /// Raises the floors. Only a tree that may hold a record which is now purgeable goes stale.
    pub fn raise(&mut self, floor: impl Fn(PartitionId) -> HybridTime) {
        for (tree, floor) in self.0.iter_mut().zip(PartitionId::all().map(floor)) {
            if floor > tree.floor {
                tree.floor = floor;
                if !tree.is_ready() || tree.first_deletion < floor {
                    tree.state = State::Stale;
                }
            }
        }
    }

    pub fn invalidate(&mut self) {
        self.0.iter_mut().for_each(|tree| tree.state = State::Stale);
    }

    /// Starts every tree that is not ready afresh. The caller [adds](Self::add_stored) the records
    /// of the snapshot at `seq` to the result, and passes that to [`complete`](Self::complete).
    pub fn begin(&mut self, seq: SeqNo) -> Self {
        for tree in self.0.iter_mut().filter(|tree| !tree.is_ready()) {
            *tree = Tree::empty(State::Building(seq), tree.floor);
        }
        self.clone()
    }

    /// Adds a record of the snapshot to a tree that is being built.
    pub fn add_stored(&mut self, place: Place, header: &Header) {
        let tree = &mut self.0[place.partition.index()];
        if !tree.is_ready() {
            tree.insert(place, header);
        }
    }

    /// Completes the trees that have not gone stale since `built` was begun.
    pub fn complete(&mut self, built: &Self) {
        for (tree, built) in self.0.iter_mut().zip(&built.0) {
            let State::Building(since) = tree.state else { continue };
            if (built.state, built.floor) == (tree.state, tree.floor) {
                built.leaves.iter().enumerate().for_each(|(slot, &sum)| tree.add(slot, sum, 0));
                tree.records = tree.records.wrapping_add(built.records);
                tree.first_deletion = tree.first_deletion.min(built.first_deletion);
                tree.state = State::Ready(since);
            }
        }
    }

    pub fn is_ready(&self, partitions: &PartitionSet) -> bool {
        partitions.iter().all(|partition| self.0[partition.index()].is_ready())
    }

    /// The digests of `nodes` at `depth`, as if only `partitions` held records.
    pub fn digests(&self, partitions: &PartitionSet, depth: u8, nodes: &[u16]) -> Result<Vec<u64>> {
        check_count("the depth in a tree", depth.into(), LEAF_DEPTH.into())?;
        let breadth = FANOUT.pow(depth.into()) as usize;
        check_count("the number of digests", nodes.len(), breadth)?;
        let digest = |&node: &u16| {
            check_count("the number of a tree's node", node.into(), breadth - 1)?;
            let leaves = digest::leaves_below(depth, node);
            let (first, width) = (leaves.start % FANOUT, leaves.len().min(FANOUT as usize));
            let mut sum = 0u64;
            for index in leaves.start / FANOUT..leaves.end.div_ceil(FANOUT) {
                let partition = PartitionId::try_from(index as u16)?;
                if partitions.contains(partition) {
                    let slots = &self.0[partition.index()].leaves[first as usize..][..width];
                    sum = slots.iter().fold(sum, |sum, leaf| sum.wrapping_add(*leaf));
                }
            }
            Ok(sum)
        };
        nodes.iter().map(digest).collect()
    }

    /// How many records `partitions` hold, with the tombstones that are not yet purgeable.
    pub fn records(&self, partitions: &PartitionSet) -> u64 {
        partitions.iter().map(|partition| self.0[partition.index()].records).sum()
    }

    /// Whether raising the partition's floor to `floor` may make a record purgeable.
    pub fn has_purgeable(&self, partition: PartitionId, floor: HybridTime) -> bool {
        self.0[partition.index()].first_deletion < floor
    }
}
