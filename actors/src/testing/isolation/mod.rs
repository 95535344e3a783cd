//! Records conditional writes, transactions and snapshots, and checks them against what they promise.
//!
//! Keys and documents are both *items*. An item is absent at first, and no two puts give it the same
//! value. The checkers report no sound history. End a history with a quorum read of every item, or a
//! write that was lost late goes unnoticed.

mod call;
mod cycles;
mod graph;
mod linearizability;
mod order;
mod snapshots;
#[cfg(test)]
mod tests;
mod updates;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::time::Duration;

pub use call::{Call, Found, Kind, Read, Value};
use order::Order;
use parking_lot::Mutex;
pub use updates::PartialUpdates;

use super::history::Outcome;

/// The promise that a history has broken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Checker {
    /// Each item is one register to conditional writes, commits and quorum reads.
    Linearizability,
    /// A snapshot is one state of whole transactions, and the first to commit wins.
    SnapshotIsolation,
    /// Commits have one order that explains every read that they had checked.
    Serializability,
    /// To quorum reads and plain writes, a commit checks and writes all its items at one instant.
    Atomicity,
    /// A search has what was acknowledged before it began.
    Search,
    /// No partial update of a document is lost.
    PartialUpdates,
}

impl fmt::Display for Checker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Linearizability => "linearizability",
            Self::SnapshotIsolation => "snapshot isolation",
            Self::Serializability => "serializability",
            Self::Atomicity => "atomicity",
            Self::Search => "search",
            Self::PartialUpdates => "partial updates",
        })
    }
}

/// What a checker has found, with the calls that show it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{checker}: {what}{}", String::from_iter(calls.iter().map(|call| format!("\n    {call}"))))]
pub struct Violation {
    pub checker: Checker,
    pub what: String,
    pub calls: Vec<Call>,
}

type Verdict = Result<(), Violation>;

impl Checker {
    fn reports<'a>(
        self,
        what: impl Into<String>,
        calls: impl IntoIterator<Item = &'a Call>,
    ) -> Verdict {
        Err(Violation {
            checker: self,
            what: what.into(),
            calls: calls.into_iter().cloned().collect(),
        })
    }
}

/// The calls of all clients.
#[derive(Default)]
pub struct Calls {
    calls: Mutex<Vec<Call>>,
    /// Each version that an item was seen to have, with the value that it had then.
    versions: Mutex<BTreeSet<(String, String, Value)>>,
}

/// Names a call that was recorded.
#[derive(Clone, Copy, Debug)]
pub struct CallId(usize);

impl Calls {
    /// Records a call. Record a write before it is sent, since its caller may not live to its end.
    pub fn record(&self, call: Call) -> CallId {
        let mut calls = self.calls.lock();
        calls.push(call);
        CallId(calls.len() - 1)
    }

    /// Records how and when a call ended.
    pub fn end(&self, id: CallId, outcome: Outcome, time: Duration) {
        let call = &mut self.calls.lock()[id.0];
        (call.outcome, call.ended) = (outcome, time);
    }

    /// Records that a read or a write gave `version` for this value of `item`.
    pub fn name(&self, item: &str, version: impl ToString, value: Value) {
        self.versions.lock().insert((item.to_owned(), version.to_string(), value));
    }

    /// Every item that a call has tried to write.
    pub fn items(&self) -> BTreeSet<String> {
        self.calls.lock().iter().flat_map(|call| call.writes.keys().cloned()).collect()
    }

    /// The first violation that each checker finds. Different clients' plain writes that lie within
    /// `skew` of each other may order either way.
    pub fn check(&self, skew: Duration) -> Vec<Violation> {
        let (mut calls, versions) = (self.calls.lock().clone(), self.versions.lock());
        let (mut values, mut names) = (BTreeMap::new(), BTreeMap::new());
        for (item, version, value) in versions.iter() {
            let other_value = values.insert((item.as_str(), version.clone()), *value);
            let other_version = names.insert((item.as_str(), *value), version);
            let what = match (other_value, other_version) {
                (Some(other), _) => format!("version {version} of {item} is {other} and {value}"),
                (_, Some(other)) => format!("{item}={value} has versions {other} and {version}"),
                (None, None) => continue,
            };
            return Vec::from_iter(Checker::Linearizability.reports(what, []).err());
        }
        for read in calls.iter_mut().flat_map(|call| &mut call.reads) {
            if let Found::Version(version) = &read.found
                && let Some(&value) = values.get(&(read.item.as_str(), version.clone()))
            {
                read.found = Found::Value(value);
            }
        }
        let order = match Order::of(&calls, skew) {
            Ok(order) => order,
            Err(violation) => return vec![violation],
        };
        let is_named = |item: &str, value| names.contains_key(&(item, value));
        let verdicts = [
            linearizability::check(&calls, is_named, skew),
            snapshots::check(&order).and_then(|()| cycles::check_snapshot_isolation(&order)),
            cycles::check_serializability(&order).and_then(|()| cycles::check_atomicity(&order)),
            snapshots::check_searches(&order),
        ];
        verdicts.into_iter().filter_map(Result::err).collect()
    }
}
