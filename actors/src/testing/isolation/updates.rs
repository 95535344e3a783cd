//! Checks partial updates that each add a field of their own to documents that nothing else writes.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;

use super::{Checker, Violation};
use crate::testing::history::Outcome;

/// The fields of each document.
#[derive(Default)]
pub struct PartialUpdates(Mutex<BTreeMap<String, BTreeMap<String, Field>>>);

#[derive(Clone, Copy)]
enum Field {
    Unknown,
    Refused,
    /// It was acknowledged or read at that time.
    Settled(Duration),
}

impl PartialUpdates {
    /// Records an update that is about to be sent.
    pub fn begin(&self, document: &str, field: &str) {
        let mut documents = self.0.lock();
        documents.entry(document.to_owned()).or_default().insert(field.to_owned(), Field::Unknown);
    }

    /// Records how it ended. It fails if the update was refused after a read had returned it.
    pub fn end(
        &self,
        document: &str,
        field: &str,
        outcome: Outcome,
        now: Duration,
    ) -> Result<(), Violation> {
        let mut documents = self.0.lock();
        let state = documents.get_mut(document).and_then(|fields| fields.get_mut(field));
        let state = state.expect("the update has begun");
        match (outcome, *state) {
            (Outcome::Refused, Field::Settled(_)) => return breach(document, field, "was refused"),
            (Outcome::Refused, _) => *state = Field::Refused,
            (Outcome::Acknowledged, Field::Unknown) => *state = Field::Settled(now),
            _ => {}
        }
        Ok(())
    }

    /// Judges a quorum read that `began` then, ends `now`, and found the fields for which `has` holds.
    pub fn check(
        &self,
        document: &str,
        has: impl Fn(&str) -> bool,
        began: Duration,
        now: Duration,
    ) -> Result<(), Violation> {
        for (field, state) in self.0.lock().get_mut(document).into_iter().flatten() {
            match (*state, has(field)) {
                (Field::Settled(at), false) if at < began => {
                    return breach(document, field, "was lost");
                }
                (Field::Refused, true) => return breach(document, field, "was refused"),
                (Field::Unknown, true) => *state = Field::Settled(now),
                _ => {}
            }
        }
        Ok(())
    }

    /// Every document that an update was sent to.
    pub fn documents(&self) -> Vec<String> {
        self.0.lock().keys().cloned().collect()
    }
}

fn breach(document: &str, field: &str, fate: &str) -> Result<(), Violation> {
    let what = format!("a read of {document} is wrong about {field}, whose update {fate}");
    Checker::PartialUpdates.reports(what, [])
}
