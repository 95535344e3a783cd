//! Networks and clocks that fail on demand, for tests of the cluster, and the seeded simulation.

mod links;
mod network;
#[cfg(test)]
mod seeded;
mod time;

pub use links::{Faults, Links};
pub use network::{Endpoint, MemoryNetwork};
pub use time::ShiftedTime;
