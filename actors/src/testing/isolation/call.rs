//! One call of a client: what it read, what it wrote, when, and how it ended.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use crate::testing::history::{ClientId, Outcome};

/// Stands for the contents of a put.
pub type Value = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A synced put or delete of one item, at quorum.
    Plain,
    /// A quorum read of one item, or what a failed condition reported of it.
    Read,
    /// A quorum search. It promises nothing to later reads.
    Search,
    /// A conditional write or an atomic batch. Its reads are its conditions.
    Commit,
    /// Reads from one snapshot, and perhaps a commit. With none, its outcome is `Refused`.
    Transaction,
}

/// What a call learned of an item, or required of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Found {
    Absent,
    Value(Value),
    /// Some value.
    Present,
    /// The value that has this version.
    Version(String),
}

impl From<Option<Value>> for Found {
    fn from(value: Option<Value>) -> Self {
        value.map_or(Self::Absent, Self::Value)
    }
}

/// A scan is a read of every item that its range could hold, so a phantom is an absent item.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Read {
    pub item: String,
    pub found: Found,
    /// Whether a transaction read it for update, or is serializable.
    pub for_update: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Call {
    pub client: ClientId,
    pub kind: Kind,
    /// Whether a snapshot that has a later write of this client must have this call too.
    pub is_causal: bool,
    pub began: Duration,
    /// When a transaction had its snapshot.
    pub opened: Duration,
    /// When a transaction had made its reads, and asked to commit.
    pub sent: Duration,
    pub ended: Duration,
    pub outcome: Outcome,
    /// They do not include a transaction's reads of its own writes.
    pub reads: Vec<Read>,
    /// `None` is a delete.
    pub writes: BTreeMap<String, Option<Value>>,
}

impl Call {
    /// A call that begins now, and has yet to read, write or end.
    pub fn new(client: ClientId, kind: Kind, now: Duration) -> Self {
        Self {
            client,
            kind,
            is_causal: true,
            began: now,
            opened: now,
            sent: now,
            ended: Duration::MAX,
            outcome: Outcome::Unknown,
            reads: Vec::new(),
            writes: BTreeMap::new(),
        }
    }

    pub fn read(&mut self, item: &str, found: impl Into<Found>, for_update: bool) {
        self.reads.push(Read { item: item.to_owned(), found: found.into(), for_update });
    }

    pub(super) fn is_acknowledged(&self) -> bool {
        self.outcome == Outcome::Acknowledged
    }

    pub(super) fn is_commit(&self) -> bool {
        matches!(self.kind, Kind::Commit | Kind::Transaction)
    }

    pub(super) fn acknowledged_before(&self, time: Duration) -> bool {
        self.is_acknowledged() && self.ended < time
    }

    /// Whether `read` still held at the instant at which this call took effect, if it did.
    pub(super) fn checks(&self, read: &Read) -> bool {
        match self.kind {
            Kind::Read | Kind::Commit => true,
            Kind::Transaction => read.for_update || self.writes.contains_key(&read.item),
            Kind::Plain | Kind::Search => false,
        }
    }

    /// What `item` was at that instant, if the call knows.
    pub(super) fn expects(&self, item: &str) -> Option<&Found> {
        self.reads.iter().find(|it| it.item == item && self.checks(it)).map(|it| &it.found)
    }

    /// Whether this plain write is known to have a lower stamp than the plain write `other`.
    pub(super) fn is_stamped_before(&self, other: &Self, skew: Duration) -> bool {
        let margin = if self.client == other.client { Duration::ZERO } else { skew };
        self.acknowledged_before(other.began.saturating_sub(margin))
    }
}

impl fmt::Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} {:?} from {:.3}", self.client, self.kind, self.began.as_secs_f64())?;
        if self.kind == Kind::Transaction {
            write!(
                f,
                ", open {:.3}, sent {:.3}",
                self.opened.as_secs_f64(),
                self.sent.as_secs_f64()
            )?;
        }
        if self.ended != Duration::MAX {
            write!(f, " to {:.3}", self.ended.as_secs_f64())?;
        }
        for Read { item, found, for_update } in &self.reads {
            write!(f, ", {} {item} {found:?}", if *for_update { "checked" } else { "read" })?;
        }
        for (item, value) in &self.writes {
            match value {
                Some(value) => write!(f, ", put {item} {value}")?,
                None => write!(f, ", deleted {item}")?,
            }
        }
        write!(f, ": {:?}", self.outcome)
    }
}
