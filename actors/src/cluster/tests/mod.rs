//! Tests of whole nodes.

mod clocks;
mod copies;
mod counters;
mod disks;
mod fencing;
pub mod harness;
mod hints;
mod indexes;
mod joins;
pub mod load;
mod lone;
mod overload;
mod planted;
mod reads;
mod resilience;
mod scans;
mod seeded;
mod writes;
