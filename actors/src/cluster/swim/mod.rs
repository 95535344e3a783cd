//! Failure detection by SWIM, with Lifeguard's refinements.
//!
//! It tells which members answer and at what address. The cluster map decides who is a member, and
//! nothing here ever changes the ring.

mod detector;
mod packet;
mod rumours;
mod settings;
mod suspicion;
mod table;

pub use detector::Detector;
pub use packet::Packet;
#[cfg(test)]
pub use packet::{Claim, Signal};
pub use settings::{Settings, Timing};
