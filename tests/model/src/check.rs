//! Runs the checker on one thread: to the end of a model, or to the first failure of a property.

use std::fmt::{self, Debug};
use std::hash::Hash;
use std::time::{Duration, Instant};

use stateright::{Checker, Expectation, HasDiscoveries, Model};

/// What the checker needs of a model.
pub trait Checkable:
    Model<State: Clone + Debug + Hash + PartialEq + Send + Sync, Action: Clone + Debug + PartialEq>
    + Send
    + Sync
    + 'static
{
}

impl<M> Checkable for M where
    M: Model<
            State: Clone + Debug + Hash + PartialEq + Send + Sync,
            Action: Clone + Debug + PartialEq,
        > + Send
        + Sync
        + 'static
{
}

/// What a search found.
#[derive(Debug)]
pub struct Report {
    /// The distinct states that it visited.
    pub states: usize,
    /// How long it took.
    pub time: Duration,
    /// Each property that was broken, with the steps that broke it, or that was never witnessed.
    pub failures: Vec<String>,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} states in {:.1} s", self.states, self.time.as_secs_f64())?;
        self.failures.iter().try_for_each(|failure| write!(f, "\n{failure}"))
    }
}

/// Visits every state, unless one breaks a property.
pub fn exhaust<M: Checkable>(model: M) -> Report {
    let start = Instant::now();
    let checker = model.checker().finish_when(HasDiscoveries::AnyFailures).spawn_dfs().join();
    let mut found = checker.discoveries();
    let failures = checker.model().properties().into_iter().filter_map(|property| {
        match (property.expectation, found.remove(property.name)) {
            (Expectation::Sometimes, None) => Some(format!("never reached: {}", property.name)),
            (Expectation::Sometimes, Some(_)) | (_, None) => None,
            (_, Some(path)) => {
                Some(format!("broken: {}{}", property.name, list(path.into_actions())))
            }
        }
    });
    Report {
        failures: failures.collect(),
        states: checker.unique_state_count(),
        time: start.elapsed(),
    }
}

/// The steps of a short run that breaks `property`, one on each line, if any run does.
pub fn counterexample<M: Checkable>(model: M, property: &'static str) -> Option<String> {
    let finish = HasDiscoveries::AnyOf([property].into());
    let checker = model.checker().finish_when(finish).spawn_bfs().join();
    checker.discovery(property).map(|path| list(path.into_actions()))
}

fn list(steps: Vec<impl Debug>) -> String {
    steps.iter().map(|step| format!("\n  {step:?}")).collect()
}
