//! Tests of whole nodes.

mod clocks;
mod disks;
mod fencing;
pub mod harness;
mod hints;
pub mod load;
mod lone;
mod planted;
mod reads;
mod resilience;
mod scans;
mod writes;
