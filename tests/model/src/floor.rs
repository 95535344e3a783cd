//! A put-if-absent on a deleted key, while the tombstone floor rises twice.
//!
//! A floor is sealed by every replica, then repaired, then settled. A replica that has settled a
//! floor drops the tombstones below it, and discards any record that arrives with a base below it.

use stateright::{Model, Property};

/// The tombstone's stamp is below both floors.
const TOMBSTONE: Record = Record::Stored { base: 1, put: false };
const FIRST_FLOOR: u8 = 2;
const LAST_FLOOR: u8 = 3;

/// A rule that keeps a commit above the floor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Safeguard {
    /// A seal is answered only once the intents that were present are settled.
    SealAwaitsIntents,
    /// A commit's base is at least the lowest sealed floor that its prepares answered.
    BaseIsAboveFloor,
}

/// A configuration of the model.
#[derive(Clone, Copy, Debug, Default)]
pub struct Floors {
    /// The rule that is turned off.
    pub off: Option<Safeguard>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Record {
    Nothing,
    Stored { base: u8, put: bool },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Replica {
    record: Record,
    intent: bool,
    answered: bool,
    sealed: u8,
    /// Its seal waits for its intent.
    sealing: bool,
    settled: u8,
}

/// Everything that a step can change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct State {
    replicas: [Replica; 3],
    /// The floor that is being raised.
    floor: u8,
    repaired: bool,
    base: u8,
    /// The sealed floor in the first answer.
    first_floor: Option<u8>,
    committed: bool,
}

/// One step, at the replica that it names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Places the intent. The first two answers count.
    Prepare(usize),
    /// Chooses the decree.
    Decide,
    /// Turns the intent into a record.
    Finish(usize),
    /// Seals the floor.
    Seal(usize),
    /// Gives every replica the highest record.
    Repair,
    /// Settles the floor.
    Settle(usize),
    /// Begins on the next floor.
    NextFloor,
}

impl Replica {
    fn store(&mut self, record: Record) {
        if matches!(record, Record::Stored { base, .. } if base >= self.settled) {
            self.record = self.record.max(record);
        }
    }
}

impl State {
    fn is_prepared(&self) -> bool {
        self.replicas.iter().filter(|replica| replica.answered).count() == 2
    }

    fn put(&self) -> Record {
        Record::Stored { base: self.base, put: true }
    }

    /// Once the intents are finished, every majority returns the put.
    fn put_is_kept(&self) -> bool {
        let [a, b, c] = self.replicas.map(|mut replica| {
            if replica.intent {
                replica.store(self.put());
            }
            replica.record
        });
        !self.committed || [a.max(b), b.max(c), a.max(c)] == [self.put(); 3]
    }
}

impl Model for Floors {
    type State = State;
    type Action = Step;

    fn init_states(&self) -> Vec<State> {
        let replica = Replica {
            record: TOMBSTONE,
            intent: false,
            answered: false,
            sealed: 0,
            sealing: false,
            settled: 0,
        };
        let state = |record| {
            let replicas = [replica, replica, Replica { record, ..replica }];
            State {
                replicas,
                floor: FIRST_FLOOR,
                repaired: false,
                base: 0,
                first_floor: None,
                committed: false,
            }
        };
        vec![state(TOMBSTONE), state(Record::Nothing)]
    }

    fn actions(&self, state: &State, steps: &mut Vec<Step>) {
        let mut allow = |allowed: bool, step| steps.extend(allowed.then_some(step));
        for (at, replica) in state.replicas.iter().enumerate() {
            allow(!replica.intent, Step::Prepare(at));
            allow(replica.intent && state.committed, Step::Finish(at));
            allow(replica.sealed < state.floor, Step::Seal(at));
            allow(state.repaired, Step::Settle(at));
        }
        let sealed = |replica: &Replica| replica.sealed == state.floor && !replica.sealing;
        allow(state.is_prepared(), Step::Decide);
        allow(!state.repaired && state.replicas.iter().all(sealed), Step::Repair);
        allow(state.repaired && state.floor < LAST_FLOOR, Step::NextFloor);
    }

    fn next_state(&self, before: &State, step: Step) -> Option<State> {
        let mut state = *before;
        match step {
            Step::Prepare(at) => {
                let replica = &mut state.replicas[at];
                replica.intent = true;
                if !before.is_prepared() && !replica.answered {
                    replica.answered = true;
                    if let Record::Stored { base, .. } = replica.record {
                        state.base = state.base.max(base);
                    }
                    match state.first_floor {
                        None => state.first_floor = Some(replica.sealed),
                        Some(_) if self.off == Some(Safeguard::BaseIsAboveFloor) => {}
                        Some(first) => state.base = state.base.max(first.min(replica.sealed)),
                    }
                }
            }
            Step::Decide => state.committed = true,
            Step::Finish(at) => {
                let replica = &mut state.replicas[at];
                replica.store(before.put());
                (replica.intent, replica.sealing) = (false, false);
            }
            Step::Seal(at) => {
                let replica = &mut state.replicas[at];
                replica.sealed = state.floor;
                replica.sealing = replica.intent && self.off != Some(Safeguard::SealAwaitsIntents);
            }
            Step::Repair => {
                let highest = state.replicas.iter().map(|replica| replica.record).max()?;
                state.replicas.iter_mut().for_each(|replica| replica.store(highest));
                state.repaired = true;
            }
            Step::Settle(at) => {
                let replica = &mut state.replicas[at];
                replica.settled = state.floor;
                if replica.record == TOMBSTONE {
                    replica.record = Record::Nothing;
                }
            }
            Step::NextFloor => (state.floor, state.repaired) = (state.floor + 1, false),
        }
        Some(state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::<Self>::always("a commit is kept", |_, state| state.put_is_kept()),
            Property::<Self>::sometimes("the floor passes a base that was a floor", |_, state| {
                let passed = |replica: &Replica| replica.settled == LAST_FLOOR;
                state.committed && state.base == FIRST_FLOOR && state.replicas.iter().all(passed)
            }),
        ]
    }
}
