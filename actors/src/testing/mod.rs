//! What tests share: a disk, a network and a clock that fail on demand, and checkers of histories.
//!
//! None of it is part of a node. It is built for this crate's tests, for the fuzz targets, and with
//! the `testing` feature.

mod disk;
pub mod history;
pub mod isolation;
mod links;
#[cfg(test)]
pub(crate) mod mutation;
mod network;
mod time;

pub use disk::SimulatedDisk;
pub use links::{Faults, Links};
pub use network::{Endpoint, MemoryNetwork};
pub use time::ShiftedTime;
