//! Models of ClewDB's commit and snapshot protocols, which `stateright` checks exhaustively.
//!
//! They share no code with the product. `docs/model.md` says what they cover and what they leave out.

pub mod check;
pub mod commit;
pub mod decree;
pub mod floor;
#[cfg(test)]
mod tests;

use check::{Report, exhaust};
use decree::{Decree, Event};

/// Visits every state of the configuration of this name, if there is one.
pub fn check(name: &str) -> Option<Report> {
    Some(match name {
        "forgetting" => exhaust(Decree::new(Event::Forgetting, 1)),
        "forgetting-duel" => exhaust(Decree::new(Event::Forgetting, 2)),
        "replacement" => exhaust(Decree::new(Event::Replacement, 1)),
        "data-loss" => exhaust(Decree::new(Event::DataLoss, 1)),
        "data-loss-duel" => exhaust(Decree::new(Event::DataLoss, 2)),
        "floors" => exhaust(floor::Floors::default()),
        _ => exhaust(commit::scenarios::named(name)?),
    })
}
