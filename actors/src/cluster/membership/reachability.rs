//! Whether this node reaches enough of its ring for quorums, and when the log should say so.
//!
//! Only a peer that is held dead counts as out of reach, so a moment's suspicion reports nothing.

use std::time::Duration;

use clewdb_protocol::admin::Liveness;
use clewdb_protocol::partition::PartitionId;

use crate::cluster::ring::{ClusterMap, Roster};

/// The pause between two reports of one outage.
const REMINDER: Duration = Duration::from_secs(60);
/// How many of the peers that do not answer a report names.
const NAMED: usize = 10;

#[derive(Default)]
pub(super) struct Reachability {
    /// What is out of reach, while some partition lacks a majority of its replicas.
    outage: Option<String>,
    /// When the outage was first reported, and when last.
    reported: Option<(Duration, Duration)>,
}

impl Reachability {
    pub(super) fn observe(&mut self, map: &ClusterMap, roster: &Roster) {
        let is_gone = |node| roster.liveness(node) == Liveness::Dead || map.is_lost(node);
        let gone: Vec<_> = map.members.keys().copied().filter(|&node| is_gone(node)).collect();
        let lacks_majority = |&partition: &PartitionId| {
            let owners = map.owners(partition).current;
            2 * owners.iter().filter(|node| gone.contains(node)).count() >= owners.len()
        };
        let partitions = match gone.is_empty() {
            true => 0,
            false => PartitionId::all().filter(lacks_majority).count(),
        };
        self.outage = (partitions > 0).then(|| {
            let mut names: Vec<_> = gone.iter().map(|&node| map.name_of(node)).collect();
            names.sort();
            names.truncate(NAMED);
            format!(
                "{partitions} of {} partitions have no majority of their replicas in reach; no \
                 answer from {} of its peers, such as {names:?}",
                PartitionId::all().count(),
                gone.len()
            )
        });
    }

    /// What to log now: the start of an outage, a reminder of it, or its end.
    pub(super) fn report(&mut self, now: Duration) -> Option<String> {
        let Some(outage) = &self.outage else {
            let lasted = now.saturating_sub(self.reported.take()?.0).as_secs();
            return Some(format!("this node reaches its ring again, after {lasted} s"));
        };
        if self.reported.is_some_and(|(_, last)| now < last + REMINDER) {
            return None;
        }
        self.reported = Some((self.reported.map_or(now, |(first, _)| first), now));
        Some(format!("this node cannot reach its ring: {outage}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_outage_is_reported_at_once_then_each_minute_and_when_it_ends() {
        let mut reachability = Reachability { outage: Some("cut off".into()), reported: None };
        let reported = |&second: &u64| reachability.report(Duration::from_secs(second)).is_some();
        assert_eq!((5..130).filter(reported).collect::<Vec<_>>(), [5, 65, 125]);
        reachability.outage = None;
        assert!(reachability.report(Duration::from_secs(130)).unwrap().ends_with("after 125 s"));
        assert_eq!(reachability.report(Duration::from_secs(200)), None);
    }
}
