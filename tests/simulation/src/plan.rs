//! What a seed chooses before its run begins.
//!
//! Each run has only some kinds of fault. A fault that needs others to stay away, or to come
//! together with it, is then reached far more often than if all kinds came in every run.

use std::time::Duration;

use rand::seq::IndexedRandom;
use rand::{random_bool, random_range};

use crate::faults::Fault;
use crate::process;
use crate::workload::groups::{Action, Shape};

#[derive(Debug)]
pub struct Plan {
    /// The nodes in the ring when the faults begin.
    pub nodes: usize,
    /// The nodes that are started later. They are admitted, and join only if the ring changes.
    pub spares: usize,
    pub replicas: usize,
    pub ring_changes: bool,
    /// Whether the nodes begin at feature level 1, and are upgraded one at a time.
    pub upgrades: bool,
    pub faults: Vec<Fault>,
    /// How long the faults go on.
    pub length: Duration,
    /// The longest calm between two faults.
    pub calm: Duration,
    /// The least time that a message takes, which is also how far the processes are stepped at once.
    pub latency: Duration,
    /// The most by which a wrong clock is off, short of the jumps that the nodes must refuse.
    pub clock_error: Duration,
    pub hints: bool,
    pub repair_interval: Duration,
    pub tombstone_grace: Duration,
    pub memory_bytes: usize,
    /// The keys that the clients share. Fewer make for more conflicts, and more for longer silences.
    pub keys: usize,
    /// The longest that a client rests between two requests.
    pub rest: Duration,
    /// The share of the requests that go to the groups, and what those requests may be.
    pub group_share: f64,
    pub actions: Vec<Action>,
    pub groups: Vec<Shape>,
    /// How long the clients stay with one group.
    pub turn: Duration,
    /// Requests on the groups, and faults, tend to begin at multiples of this.
    pub beat: Duration,
}

impl Plan {
    pub fn draw() -> Self {
        let nodes = pick(&[1, 1, 1, 2, 3, 3, 3, 3, 4, 4, 5]);
        let spares = pick(&[0, 1, 1, 2]).min(6 - nodes);
        let ring_changes = spares > 0 && random_bool(0.65);
        let mut plan = Self {
            nodes,
            spares,
            replicas: pick(&[1, 2, 3, 3, 3, 3, 3, 3]),
            ring_changes,
            upgrades: random_bool(0.2),
            faults: Fault::ALL.into_iter().filter(|_| random_bool(0.45)).collect(),
            length: Duration::from_secs(random_range(10..=20)),
            calm: Duration::from_millis(pick(&[300, 1_000, 2_500])),
            latency: Duration::from_millis(pick(&[2, 4, 8])),
            clock_error: Duration::from_millis(pick(&[300, 1_500, 5_000])),
            hints: random_bool(0.7),
            repair_interval: Duration::from_millis(pick(&[1_000, 2_000, 6_000])),
            tombstone_grace: Duration::from_secs(pick(&[2, 4, 30])),
            memory_bytes: pick(&[16 << 10, 64 << 10, 1 << 20]),
            keys: pick(&[3, 8, 24]),
            rest: Duration::from_millis(pick(&[60, 150, 400])),
            group_share: pick(&[0.15, 0.4, 0.7]),
            actions: Action::draw(),
            groups: (0..pick(&[1, 3, 8])).map(|_| Shape::draw()).collect(),
            turn: Duration::from_millis(pick(&[500, 1_000, 2_000])),
            beat: Duration::from_millis(pick(&[100, 250])),
        };
        // A copy may be destroyed only where a quorum of others remains, and only one in a run.
        let redundant = plan.nodes >= 3 && plan.replicas >= 3;
        let destructive: Vec<_> = plan.faults.extract_if(.., |fault| fault.destroys()).collect();
        plan.faults.extend(destructive.choose(&mut rand::rng()).filter(|_| redundant));
        // Only peers that have seen a node's later start, and kept that on disk, can refuse a copy.
        let forgetful = plan.has(Fault::FullDisk) || plan.has(Fault::DyingDisk);
        if plan.upgrades || plan.ring_changes || forgetful {
            plan.faults.retain(|fault| !matches!(fault, Fault::Twin | Fault::OlderCopy));
        }
        plan.faults.extend(plan.upgrades.then_some(Fault::Upgrade));
        plan
    }

    pub fn has(&self, fault: Fault) -> bool {
        self.faults.contains(&fault)
    }

    /// Whether some node may lose what it has acknowledged.
    pub fn destroys_a_copy(&self) -> bool {
        self.faults.iter().any(|fault| fault.destroys())
    }

    /// The time until the next beat, and then as long as up to that many messages take.
    pub fn until_beat(&self, messages: u32) -> Duration {
        let past = process::now().as_millis() % self.beat.as_millis();
        self.beat - Duration::from_millis(past as u64) + up_to(self.latency * messages)
    }

    /// Whether one node is all there ever is.
    pub fn is_lone(&self) -> bool {
        self.nodes + self.spares == 1
    }
}

/// One of `choices`, at random.
pub fn pick<T: Clone>(choices: &[T]) -> T {
    choices[random_range(0..choices.len())].clone()
}

/// A whole number of milliseconds up to `longest`, at random.
pub fn up_to(longest: Duration) -> Duration {
    Duration::from_millis(random_range(0..=longest.as_millis() as u64))
}
