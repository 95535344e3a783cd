//! The decree of one commit, ballot by ballot, and what becomes of its intents when the decree is
//! forgotten, an owner is replaced, or an owner loses its data.

mod state;
mod step;

use stateright::{Model, Property};

use state::{BALLOTS, Epoch, Floor, NODES, Outcome, State};
use step::Step;

/// What may happen beside the ballots, at any moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// The floor passes the commit's id, and one node loses power.
    Forgetting,
    /// A fourth node replaces the first.
    Replacement,
    /// The first node loses its disk, and returns in a new epoch.
    DataLoss,
}

/// A rule of the decree's protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Safeguard {
    /// The client is answered on the decree, not on the prepares.
    AnswerAwaitsDecree,
    /// Promises and accepted values are on disk before they are answered.
    DecreesAreSynced,
    /// A node that has sealed a floor places no intent below it.
    SealRefusesPrepares,
    /// It confirms the floor only once it has no intent below it.
    ForgettingAwaitsIntents,
    /// And only once it has synced.
    ForgettingAwaitsSync,
    /// An acceptor refuses every ballot for what it has forgotten.
    ForgottenRefusesBallots,
    /// While a new owner streams, a quorum is a majority of the old owners and of the new.
    JointQuorums,
    /// A node refuses prepares and ballots that were routed by an earlier epoch.
    OldEpochIsRefused,
    /// A round that is routed again counts no answer from the earlier epoch.
    RoundsKeepToOneEpoch,
    /// A source settles the intents of earlier epochs before it streams.
    SourcesSettleIntents,
    /// A new owner streams decrees.
    DecreesAreStreamed,
    /// It takes the highest promise too, also where nothing was accepted.
    PromisesAreStreamed,
    /// A replica that lost its data abstains until it has streamed from the others.
    LostReplicaAbstains,
}

/// A configuration of the model.
#[derive(Clone, Copy, Debug)]
pub struct Decree {
    event: Event,
    ballots: u8,
    off: Option<Safeguard>,
}

impl Decree {
    /// The coordinator, and one or two others that try to abort its commit.
    pub fn new(event: Event, recoveries: u8) -> Self {
        assert!(recoveries < BALLOTS, "too many recoveries");
        Self { event, ballots: recoveries + 1, off: None }
    }

    /// Turns one rule of the protocol off.
    pub fn without(self, safeguard: Safeguard) -> Self {
        Self { off: Some(safeguard), ..self }
    }

    fn has(&self, safeguard: Safeguard) -> bool {
        self.off != Some(safeguard)
    }

    /// Every quorum that could answer a read meets a commit, as an intent or as a record.
    fn commit_is_kept(&self, state: &State) -> bool {
        let lacks = |&at: &usize| {
            let node = state.nodes[at];
            node.intent.is_none() && !node.applied && !node.abstains
        };
        let lacking = (0..NODES).filter(lacks).fold(0, |nodes, at| nodes | 1 << at);
        !state.committed || !self.is_quorum(lacking, state.epoch)
    }

    /// Whichever one node is down, a fresh ballot learns an outcome or that it is forgotten.
    fn can_decide(&self, state: &State) -> bool {
        let any_down = if state.nodes[0].abstains { 0..1 } else { 0..NODES };
        any_down.into_iter().all(|down| {
            let mut state = State { committed: false, aborted: false, ..*state };
            let (ballot, up) = (BALLOTS, (0..NODES).filter(|&at| at != down));
            let asks = up.clone().map(|at| Step::Ask { ballot, at, heard: true });
            let accepts = up.clone().map(|at| Step::Accept { ballot, at });
            for step in [Step::Reroute { ballot }].into_iter().chain(asks).chain(accepts) {
                self.take(&mut state, step);
            }
            state.committed
                || state.aborted
                || up.clone().any(|at| state.nodes[at].floor == Floor::Forgotten)
        })
    }

    fn event_is_over(&self, state: &State) -> bool {
        state.epoch == Epoch::New
            || (state.crashed && state.nodes[..3].iter().all(|node| node.floor == Floor::Forgotten))
    }
}

impl Model for Decree {
    type State = State;
    type Action = Step;

    fn init_states(&self) -> Vec<State> {
        vec![State::default()]
    }

    fn actions(&self, _: &State, steps: &mut Vec<Step>) {
        steps.extend([Step::LoseData, Step::NextEpoch]);
        steps.extend((0..self.ballots).map(|ballot| Step::Reroute { ballot }));
        for at in 0..if self.event == Event::Replacement { NODES } else { 3 } {
            for ballot in 0..self.ballots {
                steps.extend([true, false].map(|heard| Step::Ask { ballot, at, heard }));
                steps.push(Step::Accept { ballot, at });
            }
            let outcomes = [Some(Outcome::Commit), Some(Outcome::Abort), None];
            steps.extend(outcomes.map(|outcome| Step::Settle { at, outcome }));
            steps.extend([Step::PowerCut { at }, Step::RaiseFloor { at }]);
            steps.push(Step::Stream { from: at });
        }
    }

    fn next_state(&self, before: &State, step: Step) -> Option<State> {
        let mut state = *before;
        self.take(&mut state, step)?;
        state.clear_unused();
        (state != *before).then_some(state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        let (always, sometimes) = (Property::<Self>::always, Property::<Self>::sometimes);
        vec![
            always("one outcome", |_, state| !(state.committed && state.aborted)),
            always("a commit is kept", Self::commit_is_kept),
            always("nothing stays blocked", Self::can_decide),
            sometimes("a recovery completes a commit", |model, state| {
                state.committed
                    && state.proposers[1].value == Some(Outcome::Commit)
                    && model.event_is_over(state)
            }),
            sometimes("a recovery overtakes the coordinator", |model, state| {
                state.aborted && state.proposers[0].value.is_some() && model.event_is_over(state)
            }),
        ]
    }
}
