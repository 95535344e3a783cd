//! Commits, plain reads and writes, and a snapshot, on three replicas that own two keys.

mod coordinator;
mod fingerprint;
mod oracle;
mod plain;
mod record;
mod replica;
mod safeguard;
mod scenario;
pub mod scenarios;
mod snapshot;
mod state;
mod step;

use stateright::{Model, Property};

use oracle::{Guarantee, Witness};
pub use safeguard::Safeguard;
pub use scenario::Scenario;
use state::{History, MAJORITY, REPLICAS, State};
use step::Step;

impl Model for Scenario {
    type State = State;
    type Action = Step;

    fn init_states(&self) -> Vec<State> {
        let mut state = State::default();
        if self.snapshot_client.is_some() {
            let any_node = !self.has(Safeguard::RangeOnSnapshotNodes)
                || !self.has(Safeguard::SnapshotKeepsItsNodes);
            for (at, replica) in state.replicas.iter_mut().enumerate() {
                replica.in_snapshot = at < MAJORITY;
                if replica.in_snapshot || any_node {
                    replica.history = History::Kept;
                }
            }
        }
        self.advance(&mut state);
        vec![state]
    }

    fn actions(&self, state: &State, steps: &mut Vec<Step>) {
        if !state.oracle.snapshot_failed {
            (0..REPLICAS).for_each(|at| self.replica_steps(state, at, steps));
            for client in 0..self.scripts.len() {
                self.client_steps(state, client, |step| steps.push(step));
            }
        }
    }

    fn next_state(&self, state: &State, step: Step) -> Option<State> {
        Some(self.take(state, step))
    }

    fn properties(&self) -> Vec<Property<Self>> {
        let always = Property::<Self>::always;
        let mut properties = vec![
            always("linearizable", |_, state| state.oracle.holds(Guarantee::Linearizable)),
            always("atomic reads", |_, state| state.oracle.holds(Guarantee::AtomicReads)),
            always("first committer wins", |_, state| {
                state.oracle.holds(Guarantee::FirstCommitterWins)
            }),
            always("one version, one value", |_, state| state.versions_are_unique()),
            always("replicas follow decrees", Self::replicas_follow_decrees),
            always("nothing stays blocked", Self::can_unblock),
        ];
        if self.snapshot_client.is_some() {
            properties.extend([
                always("whole snapshot", Self::snapshot_is_whole),
                always("repeatable snapshot", |_, state| state.oracle.holds(Guarantee::Repeatable)),
                always("fresh snapshot", |_, state| state.oracle.holds(Guarantee::Fresh)),
                always("causal snapshot", |_, state| state.snapshot_is_causal()),
            ]);
        }
        properties.extend(self.witnesses.iter().map(|&witness| sometimes(witness)));
        properties
    }
}

/// A property is a bare function, so each witness needs one of its own.
fn sometimes(witness: Witness) -> Property<Scenario> {
    macro_rules! one_each {
        ($($name:ident)*) => {
            match witness {
                $(Witness::$name => Property::<Scenario>::sometimes(stringify!($name), |_, state| {
                    state.oracle.has_witnessed(Witness::$name)
                }),)*
            }
        };
    }
    one_each!(
        TwoCommit SecondAttemptCommits ConditionFails HolderAborts RequestWaits ReadSeesCommit
        IntentComesBack IntentIsLaidOver SnapshotWritesBack SnapshotFails SnapshotReadsAgain
        SnapshotSeesWrite
    )
}
