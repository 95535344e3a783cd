//! The faults of a network: which messages arrive, how late and how often.

use std::collections::BTreeSet;
use std::time::Duration;

use clewdb_protocol::peer::NodeId;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

/// What befalls the messages on every link that is not cut.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Faults {
    /// The chance that a message is lost.
    pub loss: f64,
    /// The chance that a message arrives twice.
    pub duplication: f64,
    /// Every message takes this long.
    pub delay: Duration,
    /// And up to this much longer, so that messages overtake each other.
    pub jitter: Duration,
}

/// The links between all nodes.
pub struct Links {
    pub faults: Faults,
    cuts: BTreeSet<(NodeId, NodeId)>,
    isolated: BTreeSet<NodeId>,
    random: SmallRng,
}

impl Links {
    pub fn new(seed: u64) -> Self {
        let random = SmallRng::seed_from_u64(seed);
        Self { faults: Faults::default(), cuts: BTreeSet::new(), isolated: BTreeSet::new(), random }
    }

    /// Drops what `from` sends to `to`, and nothing the other way.
    pub fn cut(&mut self, from: NodeId, to: NodeId) {
        self.cuts.insert((from, to));
    }

    /// Cuts every link between the two sides, both ways.
    pub fn partition(&mut self, one: &[NodeId], other: &[NodeId]) {
        for &a in one {
            self.cuts.extend(other.iter().flat_map(|&b| [(a, b), (b, a)]));
        }
    }

    /// Cuts `node` off from all others.
    pub fn isolate(&mut self, node: NodeId) {
        self.isolated.insert(node);
    }

    /// Mends every cut. The faults stay.
    pub fn heal(&mut self) {
        self.cuts.clear();
        self.isolated.clear();
    }

    pub fn is_cut(&self, from: NodeId, to: NodeId) -> bool {
        from != to
            && (self.cuts.contains(&(from, to))
                || self.isolated.contains(&from)
                || self.isolated.contains(&to))
    }

    /// The delay of each copy of a message that arrives: none, one or two.
    pub fn deliveries(&mut self, from: NodeId, to: NodeId) -> Vec<Duration> {
        let Faults { loss, duplication, delay, jitter } = self.faults;
        if self.is_cut(from, to) || self.random.random_bool(loss) {
            return Vec::new();
        }
        let copies = 1 + usize::from(self.random.random_bool(duplication));
        (0..copies).map(|_| delay + jitter.mul_f64(self.random.random())).collect()
    }
}
