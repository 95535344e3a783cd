//! Which calls took effect, and what is known of the order of each item's versions.
//!
//! A commit that read what it replaced comes right after that, as if it had appended to a list. So
//! an item's versions form *chains*. One begins with the item's first absence, and another with each
//! write that did not read. Two chains are ordered only where time or a read shows their order.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::{Call, Checker, Found, Kind, Read, Value, Violation};
use crate::testing::history::Outcome;

/// Calls are named by their positions.
pub(super) struct Order<'a> {
    pub calls: &'a [Call],
    /// Whether each call was acknowledged, or has had a write read.
    pub took_effect: Vec<bool>,
    /// The item, and two calls that took effect and replaced the same version of it.
    pub lost_update: Option<(&'a str, [usize; 2])>,
    puts: BTreeMap<(&'a str, Value), usize>,
    /// The items whose absence may be any of several versions.
    deleted: BTreeSet<&'a str>,
    later: BTreeMap<(&'a str, Origin), Vec<usize>>,
}

/// The call that wrote a version, or `None` for an item's first absence.
type Origin = Option<usize>;

struct Chain {
    versions: Vec<Origin>,
    /// From then on the item is at this chain or past it.
    settled: Duration,
    /// The item was at this chain at that time or later.
    current: Duration,
}

impl<'a> Order<'a> {
    /// Fails if a call read what cannot have been there.
    pub fn of(calls: &'a [Call], skew: Duration) -> Result<Self, Violation> {
        let took_effect = calls.iter().map(Call::is_acknowledged).collect();
        let (lost_update, puts, deleted, later) = Default::default();
        let mut order = Self { calls, took_effect, lost_update, puts, deleted, later };
        for (n, call) in calls.iter().enumerate() {
            for (item, value) in &call.writes {
                if let Some(value) = *value {
                    let first = order.puts.insert((item, value), n).is_none();
                    assert!(first, "two puts of {value} to {item}");
                } else if call.outcome != Outcome::Refused {
                    order.deleted.insert(item);
                }
            }
        }
        order.follow_reads()?;
        let mut users = BTreeMap::<&str, BTreeSet<usize>>::new();
        for (n, call) in order.effective() {
            for item in call.writes.keys().chain(call.reads.iter().map(|read| &read.item)) {
                users.entry(item).or_default().insert(n);
            }
        }
        users.iter().for_each(|(item, users)| order.order_versions(item, users, skew));
        Ok(order)
    }

    pub fn effective(&self) -> impl Iterator<Item = (usize, &'a Call)> {
        self.calls.iter().enumerate().filter(|&(n, _)| self.took_effect[n])
    }

    /// The call whose value `read` returned.
    pub fn writer(&self, read: &Read) -> Option<usize> {
        self.origin(&read.item, &read.found).flatten()
    }

    /// The calls whose versions are known to be later than the one that `read` returned.
    pub fn overwriters(&self, read: &'a Read) -> &[usize] {
        let origin = self.origin(&read.item, &read.found);
        origin.and_then(|origin| self.later.get(&(&read.item, origin))).map_or(&[], Vec::as_slice)
    }

    /// The calls whose versions are known to be later than one that call `n` wrote.
    pub fn successors(&self, n: usize) -> impl Iterator<Item = usize> {
        let items = self.calls[n].writes.keys();
        items.filter_map(move |item| self.later.get(&(item.as_str(), Some(n)))).flatten().copied()
    }

    /// `None` if several versions would look the same.
    fn origin(&self, item: &str, found: &Found) -> Option<Origin> {
        match found {
            Found::Absent if !self.deleted.contains(item) => Some(None),
            Found::Value(value) => self.puts.get(&(item, *value)).map(|&n| Some(n)),
            _ => None,
        }
    }

    /// A write of unknown outcome took effect if it was read, and then so did what it required.
    fn follow_reads(&mut self) -> Result<(), Violation> {
        let has_read = |&n: &usize| self.calls[n].kind != Kind::Commit || self.took_effect[n];
        let mut readers = Vec::from_iter((0..self.calls.len()).filter(has_read));
        while let Some(n) = readers.pop() {
            let call = &self.calls[n];
            let (checker, read_by) = match call.kind {
                Kind::Transaction => (Checker::SnapshotIsolation, call.sent),
                Kind::Search => (Checker::Search, call.ended),
                _ => (Checker::Linearizability, call.ended),
            };
            for read in &call.reads {
                let Read { item, found: Found::Value(value), .. } = read else { continue };
                let Some(writer) = self.writer(read).filter(|&it| self.calls[it].sent <= read_by)
                else {
                    return checker.reports(format!("nobody had written {item}={value}"), [call]);
                };
                if self.calls[writer].outcome == Outcome::Refused {
                    let what = format!("{item}={value} was refused, and read");
                    return checker.reports(what, [&self.calls[writer], call]);
                }
                if !std::mem::replace(&mut self.took_effect[writer], true) {
                    readers.push(writer);
                }
            }
        }
        Ok(())
    }

    fn order_versions(&mut self, item: &'a str, users: &BTreeSet<usize>, skew: Duration) {
        let calls = self.calls;
        let (mut roots, mut next) = (vec![None], BTreeMap::new());
        for &n in users.iter().filter(|&&n| calls[n].writes.contains_key(item)) {
            match calls[n].expects(item).and_then(|found| self.origin(item, found)) {
                Some(replaced) => {
                    if let Some(rival) = next.insert(replaced, n) {
                        self.lost_update.get_or_insert((item, [rival, n]));
                    }
                }
                None => roots.push(Some(n)),
            }
        }
        let chains = Vec::from_iter(roots.into_iter().map(|root| {
            let versions = std::iter::successors(Some(root), |it| next.get(it).map(|&n| Some(n)));
            self.chain(item, versions.collect(), users)
        }));
        for chain in &chains {
            let beyond = chains.iter().filter(|other| self.precedes(chain, other, skew));
            let beyond = Vec::from_iter(beyond.flat_map(|other| &other.versions));
            for (depth, &version) in chain.versions.iter().enumerate() {
                let later = chain.versions[depth + 1..].iter().chain(beyond.iter().copied());
                self.later.insert((item, version), later.flatten().copied().collect());
            }
        }
    }

    fn chain(&self, item: &str, versions: Vec<Origin>, users: &BTreeSet<usize>) -> Chain {
        let (mut settled, mut current) = (Duration::MAX, Duration::ZERO);
        for &n in users {
            let call = &self.calls[n];
            let expected = call.expects(item).and_then(|found| self.origin(item, found));
            let found_it = expected.is_some_and(|origin| versions.contains(&origin));
            let wrote_it = versions.contains(&Some(n));
            if call.is_acknowledged() && (wrote_it || (found_it && call.kind == Kind::Read)) {
                settled = settled.min(call.ended);
            }
            // A plain write may be superseded from the start.
            if found_it || (wrote_it && call.is_commit()) {
                current = current.max(call.sent);
            }
        }
        Chain { versions, settled, current }
    }

    fn precedes(&self, one: &Chain, other: &Chain, skew: Duration) -> bool {
        let (first, second) = match (one.versions[0], other.versions[0]) {
            (_, None) => return false,
            (None, _) => return true,
            (first, second) if first == second => return false,
            (Some(first), Some(second)) => (&self.calls[first], &self.calls[second]),
        };
        let by_stamp = one.settled.saturating_add(skew) < second.began
            || (first.kind == Kind::Plain && first.is_stamped_before(second, skew));
        one.settled < other.current || (second.kind == Kind::Plain && by_stamp)
    }
}
