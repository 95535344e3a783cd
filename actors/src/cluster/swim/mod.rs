//! Failure detection by SWIM, with Lifeguard's refinements.
//!
//! It tells which members answer and at what address. Who is a member is the cluster map's affair,
//! and nothing here ever changes the ring.

mod detector;
mod packet;
mod prober;
mod roster;
mod rumours;
mod suspicion;
mod table;

#[cfg(test)]
pub(super) use detector::{Detector, Timing};
pub(super) use packet::Packet;
#[cfg(test)]
pub(super) use packet::{Claim, Signal};
pub(super) use prober::{Prober, ProberMessage};
pub use roster::Roster;
