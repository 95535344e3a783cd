//! What the peers' wall clocks say about the time, and about this node's own clock.
//!
//! A reading is carried forward on the steady clock, so a jump of our own wall clock shows at once,
//! before any peer has spoken again. A reading is late by the time that its message took, and is
//! never early.

use std::collections::VecDeque;
use std::time::Duration;

use clewdb_protocol::peer::NodeId;
use clewdb_protocol::version::UnixMillis;

/// Clocks that are further apart than this are reported.
pub const TOLERANCE: Duration = Duration::from_millis(500);
/// How many peers have a say: those heard from last.
const PEERS: usize = 15;
/// How long a peer's readings must stay low before its clock is taken to have been set back.
const CONFIRMATION: Duration = Duration::from_secs(2);
/// A reading drifts, so that of a peer which has been silent for this long only settles the median.
const SILENCE: Duration = Duration::from_secs(60);
/// A lead this small may be only the lateness of the readings, so this node keeps its own time.
const LATENESS: Duration = Duration::from_millis(20);

/// What a wall clock said, and when that was by our steady clock.
#[derive(Clone, Copy)]
struct Reading {
    wall: UnixMillis,
    taken: Duration,
}

impl Reading {
    fn at(self, steady: Duration) -> UnixMillis {
        self.wall.after(steady.saturating_sub(self.taken))
    }
}

struct PeerClock {
    peer: NodeId,
    /// When it last spoke to this node. It has not if the reading is another node's.
    heard: Option<Duration>,
    /// The reading that came with the least delay.
    best: Reading,
    /// Since when all readings have been lower than that, and the highest of those.
    lower: Option<(Duration, Reading)>,
}

impl PeerClock {
    fn update(&mut self, new: Reading) {
        if self.heard.replace(new.taken).is_none() {
            self.best = new;
            return;
        }
        let higher = |old: Reading| if new.wall > old.at(new.taken) { new } else { old };
        let (since, highest) = self.lower.unwrap_or((new.taken, new));
        (self.best, self.lower) = if new.wall > self.best.at(new.taken) {
            (new, None)
        } else if new.taken.saturating_sub(since) >= CONFIRMATION {
            (higher(highest), None)
        } else {
            (self.best, Some((since, higher(highest))))
        };
    }
}

/// This node's wall time, against which most peers hold another.
pub(super) struct Skewed {
    pub(super) ours: UnixMillis,
    /// Their median.
    pub(super) theirs: UnixMillis,
    pub(super) likeliest: UnixMillis,
}

#[derive(Default)]
pub(super) struct PeerClocks {
    clocks: VecDeque<PeerClock>,
    /// Peers read only the clocks of voters, so any other node must leave its own out too.
    pub(super) is_outside_ring: bool,
}

impl PeerClocks {
    pub(super) fn record(&mut self, peer: NodeId, wall: UnixMillis, steady: Duration) {
        let reading = Reading { wall, taken: steady };
        let known = self.clocks.iter().position(|clock| clock.peer == peer);
        let mut clock = known.and_then(|position| self.clocks.remove(position));
        clock.iter_mut().for_each(|clock| clock.update(reading));
        self.clocks.truncate(PEERS - 1);
        let first = PeerClock { peer, heard: Some(steady), best: reading, lower: None };
        self.clocks.push_front(clock.unwrap_or(first));
    }

    /// Takes another node's reading of a peer that this one has not heard. Nodes agree on the time
    /// only if they count the same clocks, those of the nodes that are down too.
    pub(super) fn adopt(&mut self, peer: NodeId, wall: UnixMillis, steady: Duration) {
        if self.clocks.len() < PEERS && self.clocks.iter().all(|clock| clock.peer != peer) {
            let best = Reading { wall, taken: steady };
            self.clocks.push_back(PeerClock { peer, heard: None, best, lower: None });
        }
    }

    /// What each peer's clock should say by now.
    pub(super) fn readings(&self, steady: Duration) -> Vec<(NodeId, UnixMillis)> {
        self.clocks.iter().map(|clock| (clock.peer, clock.best.at(steady))).collect()
    }

    pub(super) fn retain(&mut self, keep: impl Fn(NodeId) -> bool) {
        self.clocks.retain(|clock| keep(clock.peer));
    }

    /// Whether most peers are further than `bound` from `ours`.
    pub(super) fn objection(
        &self,
        ours: UnixMillis,
        steady: Duration,
        bound: Duration,
    ) -> Option<Skewed> {
        let times = self.clocks.iter().map(|clock| clock.best.at(steady));
        let far = times.clone().filter(|&time| distance(time, ours) > bound).count();
        let theirs = (2 * far > self.clocks.len()).then(|| median(times.collect()))??;
        // One peer's word is no better than ours, and the earlier time does less harm.
        let likeliest = if far == 1 { ours.min(theirs) } else { theirs };
        Some(Skewed { ours, theirs, likeliest })
    }

    /// The time on which nodes that hear the same clocks agree.
    ///
    /// It is that of the fastest clock near the median. Late readings cannot pull the fastest down,
    /// so right clocks stay right on a slow network. Past the tolerance a clock's pull fades rather
    /// than ends, so that nodes whose readings differ a little arrive at nearly the same time.
    pub(super) fn agreed_time(&self, ours: UnixMillis, steady: Duration) -> UnixMillis {
        let own = Some(ours).filter(|_| !self.is_outside_ring);
        let all = self.clocks.iter().map(|clock| clock.best.at(steady)).chain(own);
        let Some(median) = median(all.collect()) else { return ours };
        let is_recent = |clock: &&PeerClock| clock.heard.is_some_and(|at| steady < at + SILENCE);
        let times = self.clocks.iter().filter(is_recent).map(|it| it.best.at(steady)).chain(own);
        let pull = |lead: Duration| lead.min((2 * TOLERANCE).saturating_sub(lead));
        let agreed = median.after(times.map(|it| pull(it.since(median))).max().unwrap_or_default());
        if (agreed..=agreed.after(LATENESS)).contains(&ours) { ours } else { agreed }
    }
}

/// The lower one, if there are two.
fn median(mut times: Vec<UnixMillis>) -> Option<UnixMillis> {
    times.sort_unstable();
    times.get(times.len().checked_sub(1)? / 2).copied()
}

pub fn distance(one: UnixMillis, other: UnixMillis) -> Duration {
    Duration::from_millis(one.0.abs_diff(other.0))
}
