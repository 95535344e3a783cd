//! Choosing a commit's outcome: one Paxos decree among the owners of its home partition.

use std::time::Duration;

use clewdb_protocol::backoff::Backoff;
use clewdb_protocol::partition::PartitionId;
use clewdb_protocol::peer::NodeId;
use clewdb_protocol::{Error, Result};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::Transactions;
use crate::cluster::decrees::{Ballot, CommitId, Decree, Voted};
use crate::cluster::quorum::{Level, Spread, Steps, Tracker, Votes, unexpected_reply};
use crate::cluster::replica::{Response, Step};
use crate::cluster::ring::ClusterMap;

const PAUSES: (Duration, Duration) = (Duration::from_millis(10), Duration::from_millis(500));
/// How long one phase of a later ballot waits, so that a lost message does not use up the deadline.
const PHASE_TIMEOUT: Duration = Duration::from_secs(2);

/// What the acceptors have said, over all of one proposer's ballots.
#[derive(Default)]
struct Heard {
    highest: Ballot,
    /// The latest decree that a promise has shown.
    accepted: Option<(Ballot, Decree)>,
    is_forgotten: bool,
}

impl Transactions {
    /// Proposes a commit under the first ballot. If that fails, it finds out what has been chosen.
    pub(super) async fn decide(
        &self,
        names: (CommitId, PartitionId),
        decree: Decree,
        deadline: Instant,
    ) -> Result<Option<Decree>> {
        match self
            .run_phase(names, Ballot::FIRST, Some(decree.clone()), &Mutex::default(), deadline)
            .await
        {
            Ok(()) => Ok(Some(decree)),
            Err(_) => Box::pin(self.resolve(names, deadline)).await,
        }
    }

    /// The outcome of a commit, which is an abort unless another may have been chosen. It is `None`
    /// if it has been forgotten.
    pub(super) async fn resolve(
        &self,
        names: (CommitId, PartitionId),
        deadline: Instant,
    ) -> Result<Option<Decree>> {
        let (heard, mut backoff) = (Mutex::<Heard>::default(), Backoff::new(PAUSES.0, PAUSES.1));
        loop {
            let round = heard.lock().highest.round.saturating_add(1);
            let ballot = Ballot { round, proposer: rand::random() };
            heard.lock().highest = ballot;
            let soon = || deadline.min(Instant::now() + PHASE_TIMEOUT);
            let chosen = async {
                self.run_phase(names, ballot, None, &heard, soon()).await?;
                // One that was accepted above this ballot would have come with a refusal instead.
                let decree =
                    heard.lock().accepted.clone().map_or(Decree::Abort, |(_, decree)| decree);
                self.run_phase(names, ballot, Some(decree.clone()), &heard, soon())
                    .await
                    .map(|()| decree)
            };
            let cause = match chosen.await {
                Ok(decree) => return Ok(Some(decree)),
                Err(_) if heard.lock().is_forgotten => return Ok(None),
                Err(cause) => cause,
            };
            let pause = backoff.jittered();
            if Instant::now() + pause >= deadline || self.0.coordinator.quorum().has_stopped() {
                return Err(cause);
            }
            sleep(pause).await;
        }
    }

    /// Asks a majority for promises, or with a `decree` to accept it.
    async fn run_phase(
        &self,
        (commit, home): (CommitId, PartitionId),
        ballot: Ballot,
        decree: Option<Decree>,
        heard: &Mutex<Heard>,
        deadline: Instant,
    ) -> Result<()> {
        let quorum = self.0.coordinator.quorum();
        let judge = |_: NodeId, response| {
            let Response::Voted(voted) = response else { return Err(unexpected_reply()) };
            let mut heard = heard.lock();
            match voted {
                Voted::Yes(accepted) => {
                    let ballot =
                        |it: &Option<(Ballot, Decree)>| it.as_ref().map(|(ballot, _)| *ballot);
                    if ballot(&accepted) > ballot(&heard.accepted) {
                        heard.accepted = accepted;
                    }
                    return Ok(());
                }
                Voted::No(promised) => heard.highest = heard.highest.max(promised),
                Voted::Forgotten => heard.is_forgotten = true,
            }
            Err(Error::unavailable("another node is settling the commit"))
        };
        let plan = |map: &ClusterMap| {
            let step = Step::Ballot { commit, home, ballot, decree: decree.clone() };
            let votes = quorum.without_down(map, acceptors(map, home));
            (Steps { quorum, spread: Spread::Everyone, step, judge }, Tracker::from_iter([votes]))
        };
        quorum.run(deadline, plan).await.map(drop)
    }
}

/// A majority of the current owners and one of the next. Where a forced removal leaves too few of the
/// current ones, all that are left decide, or the intents would hold up that removal for good.
fn acceptors(map: &ClusterMap, home: PartitionId) -> Votes {
    let owners = map.owners(home);
    let (current, next) = (owners.current, owners.next.unwrap_or_default());
    let left: smallvec::SmallVec<[NodeId; 4]> =
        current.iter().copied().filter(|&it| !map.is_lost(it)).collect();
    match left.len() {
        0 => Votes::write(next, &[], Level::Majority),
        count if count < Level::Majority.of(current.len()) => Votes::of_all(&left, next),
        _ => Votes::write(current, next, Level::Majority),
    }
}
