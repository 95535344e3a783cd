//! Who is restarted, when, and when to give up. No actor and no clock is involved here.

use std::time::Duration;

use clewdb_protocol::backoff::Backoff;
use tokio::time::Instant;

/// What else restarts with a child.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Strategy {
    /// Nothing else.
    OneForOne,
    /// The children added after it, which are stopped first and started again in order.
    RestForOne,
}

/// The backoff between restarts, and the point at which a supervisor fails in its turn.
#[derive(Clone, Copy, Debug)]
pub struct RestartPolicy {
    pub first_backoff: Duration,
    pub max_backoff: Duration,
    /// One more crash in a row than this escalates.
    pub max_crashes: u32,
    /// Running for this long ends a row of crashes.
    pub stable_after: Duration,
}

impl Default for RestartPolicy {
    fn default() -> Self {
        Self {
            first_backoff: Duration::from_millis(10),
            max_backoff: Duration::from_secs(1),
            max_crashes: 8,
            stable_after: Duration::from_secs(10),
        }
    }
}

impl RestartPolicy {
    /// The wait after the given number of crashes in a row, or `None` to escalate.
    pub(super) fn backoff(&self, crashes: u32) -> Option<Duration> {
        let mut backoff = Backoff::new(self.first_backoff, self.max_backoff);
        let pauses = std::iter::repeat_with(|| backoff.pause());
        pauses.take(crashes as usize).last().filter(|_| crashes <= self.max_crashes)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    /// Down, and not to be started before this time.
    Waiting(Instant),
    Starting,
    /// Up since this time.
    Running(Instant),
    /// Told to die, which does not count as a crash.
    Dying,
    /// Never to be started again.
    Retired,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    Start(usize),
    Kill(usize),
    WakeAt(Instant),
}

/// What to do next for children in these phases.
pub(super) fn plan(strategy: Strategy, phases: &[Phase], now: Instant) -> Vec<Step> {
    let start = |(index, phase): (usize, &Phase)| match *phase {
        Phase::Waiting(until) if until <= now => Some(Step::Start(index)),
        Phase::Waiting(until) => Some(Step::WakeAt(until)),
        _ => None,
    };
    let mut children = phases.iter().enumerate().filter(|(_, phase)| **phase != Phase::Retired);
    if strategy == Strategy::OneForOne {
        return children.filter_map(start).collect();
    }
    let Some(first_down) = children.find(|(_, phase)| !matches!(phase, Phase::Running(_))) else {
        return Vec::new();
    };
    let still_up: Vec<_> =
        children.filter(|(_, phase)| !matches!(phase, Phase::Waiting(_))).collect();
    if still_up.is_empty() {
        return start(first_down).into_iter().collect();
    }
    let to_kill = still_up.into_iter().rev().filter(|(_, phase)| **phase != Phase::Dying);
    to_kill.map(|(index, _)| Step::Kill(index)).collect()
}

#[cfg(test)]
mod tests {
    use super::Phase::*;
    use super::*;

    #[test]
    fn backoff_doubles_up_to_its_cap_and_then_escalates() {
        let waits: Vec<_> =
            (1..=9).map(|n| RestartPolicy::default().backoff(n).map(|w| w.as_millis())).collect();
        let expected = [10, 20, 40, 80, 160, 320, 640, 1000].map(Some);
        assert_eq!(waits, [&expected[..], &[None]].concat());
    }

    #[test]
    fn rest_for_one_stops_the_later_children_before_it_starts_any() {
        let now = Instant::now();
        let plan = |phases: &[Phase]| plan(Strategy::RestForOne, phases, now);
        let (up, down) = (Running(now), Waiting(now));
        assert_eq!(plan(&[up, down, up, Starting]), [Step::Kill(3), Step::Kill(2)]);
        assert_eq!(plan(&[up, down, Dying, down]), []);
        assert_eq!(plan(&[up, down, down, down]), [Step::Start(1)]);
        assert_eq!(plan(&[up, Starting, down, down]), []);
    }

    #[test]
    fn one_for_one_leaves_the_others_alone() {
        let now = Instant::now();
        let later = now + Duration::from_secs(1);
        let steps = plan(Strategy::OneForOne, &[Waiting(now), Running(now), Waiting(later)], now);
        assert_eq!(steps, [Step::Start(0), Step::WakeAt(later)]);
    }
}
