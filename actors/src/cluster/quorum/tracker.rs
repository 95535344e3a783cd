//! The state of one request's quorum. No socket, clock or task is involved.

use clewdb_protocol::peer::NodeId;
use clewdb_protocol::{Error, ErrorKind};
use smallvec::SmallVec;

use super::{Verdict, Votes};
use crate::cluster::replica::Indexes;
use crate::cluster::ring::ClusterMap;

/// Which of a request's items go to which node.
#[derive(Default)]
pub struct Shares(pub(super) SmallVec<[(NodeId, Indexes); 3]>);

impl Shares {
    pub(super) fn add(&mut self, node: NodeId, item: u32) {
        match self.0.iter_mut().find(|(other, _)| *other == node) {
            Some((_, items)) => items.push(item),
            None => self.0.push((node, Indexes::from_slice(&[item]))),
        }
    }

    pub(super) fn take(&mut self, node: NodeId) -> Option<Indexes> {
        let position = self.0.iter().position(|(other, _)| *other == node)?;
        Some(self.0.swap_remove(position).1)
    }
}

/// Counts the votes on each item of a request, decides whom to ask next, and explains a failure.
#[derive(Default)]
pub struct Tracker {
    items: SmallVec<[Votes; 1]>,
    /// The latest reason that each node gave for not voting.
    failures: Vec<(NodeId, Error)>,
}

impl FromIterator<Votes> for Tracker {
    fn from_iter<I: IntoIterator<Item = Votes>>(items: I) -> Self {
        Self { items: items.into_iter().collect(), failures: Vec::new() }
    }
}

impl Tracker {
    pub fn items(&self) -> &[Votes] {
        &self.items
    }

    /// Whether `node` is a current owner of `item`, whose data a read may return.
    pub fn serves_reads(&self, node: NodeId, item: u32) -> bool {
        self.items[item as usize].serves_reads(node)
    }

    /// `Reached` once every item is, and `Lost` once any is.
    pub fn verdict(&self) -> Verdict {
        let mut verdict = Verdict::Reached;
        for votes in &self.items {
            match votes.verdict() {
                Verdict::Lost => return Verdict::Lost,
                Verdict::Open => verdict = Verdict::Open,
                Verdict::Reached => {}
            }
        }
        verdict
    }

    /// Gives each item to as many more owners as its quorum needs, those of the lowest `rank` first.
    /// One ranking serves all the items, so they fall on few nodes.
    pub(super) fn ask_fewest<R: Ord>(&mut self, rank: impl Fn(NodeId) -> R, shares: &mut Shares) {
        self.ask(|votes| votes.ask(&rank), shares);
    }

    /// Gives each item to all of its owners that have neither been asked nor ruled out.
    pub(super) fn ask_everyone(&mut self, shares: &mut Shares) {
        self.ask(Votes::ask_any, shares);
    }

    fn ask(&mut self, pick: impl Fn(&mut Votes) -> Option<NodeId>, shares: &mut Shares) {
        for (item, votes) in (0..).zip(&mut self.items) {
            while let Some(node) = pick(votes) {
                shares.add(node, item);
            }
        }
    }

    /// Stops relying on the nodes that have yet to answer. Their answers still count.
    pub(super) fn hedge(&mut self) {
        self.items.iter_mut().for_each(Votes::hedge);
    }

    /// Counts the vote of `node` for each of `items`.
    pub fn accept(&mut self, node: NodeId, items: &[u32]) {
        items.iter().for_each(|&item| self.items[item as usize].record(node, true));
    }

    /// Counts `node` against each of `items`, for this reason.
    pub fn reject(&mut self, node: NodeId, items: &[u32], cause: Error) {
        items.iter().for_each(|&item| self.items[item as usize].record(node, false));
        self.failures.retain(|&(other, _)| other != node);
        self.failures.push((node, cause));
    }

    /// Like [`accept`](Self::accept), for one answer that sums over `items` and cannot be split.
    /// Returns whether to use it, which keeps any item from being summed twice.
    ///
    /// If another node has already served one of the items, the answer is of no use. `node` may then
    /// be asked again about the items that are still without an answer.
    pub fn accept_disjoint(&mut self, node: NodeId, items: &[u32]) -> bool {
        let is_repeated = |votes: &Votes| votes.serves_reads(node) && votes.is_served();
        let disjoint = !items.iter().any(|&item| is_repeated(&self.items[item as usize]));
        for &item in items {
            let votes = &mut self.items[item as usize];
            if disjoint || votes.is_served() || !votes.serves_reads(node) {
                votes.record(node, true);
            } else {
                votes.forget_asking(node);
            }
        }
        disjoint
    }

    /// The error for a request that has lost its quorum and changed nothing.
    pub(super) fn explain(&self, map: &ClusterMap) -> Error {
        if let Some(cause) = self.sole_owners_failure()
            && cause.kind() != ErrorKind::OutcomeUnknown
        {
            return cause.clone();
        }
        // With these the request itself is at fault, and asking again would not help.
        let is_final = |kind| matches!(kind, ErrorKind::Invalid | ErrorKind::NotFound);
        if let Some(cause) = self.causes().find(|cause| is_final(cause.kind())) {
            return cause.clone();
        }
        let is_busy = |cause: &Error| cause.kind() == ErrorKind::Overloaded;
        if self.causes().any(is_busy) && self.causes().all(is_busy) {
            return Error::overloaded(self.describe(map));
        }
        Error::unavailable(format!(
            "{}; retry once they are back, or ask for a lower consistency",
            self.describe(map)
        ))
    }

    /// Names the owners that cost the request its quorum, each with its reason.
    pub(super) fn describe(&self, map: &ClusterMap) -> String {
        let reasons = self.lost().into_iter().flat_map(Votes::failed).map(|node| {
            let cause = self.failures.iter().find(|(other, _)| *other == node);
            let cause = cause.map_or("it is down", |(_, error)| error.message());
            format!("{:?}: {cause}", map.name_of(node))
        });
        let owners = self.lost().map_or(0, |votes| votes.nodes().count());
        format!(
            "too few of the {owners} replicas answered ({})",
            Vec::from_iter(reasons).join("; ")
        )
    }

    /// Why the quorum was lost, if the item that lost it has only one owner.
    pub(super) fn sole_owners_failure(&self) -> Option<&Error> {
        self.lost().filter(|votes| votes.nodes().count() == 1).and_then(|_| self.causes().next())
    }

    fn causes(&self) -> impl Iterator<Item = &Error> {
        let lost = self.lost();
        let owns = move |node| lost.is_some_and(|votes| votes.nodes().any(|owner| owner == node));
        self.failures.iter().filter(move |(node, _)| owns(*node)).map(|(_, cause)| cause)
    }

    fn lost(&self) -> Option<&Votes> {
        self.items.iter().find(|votes| votes.verdict() == Verdict::Lost)
    }
}
