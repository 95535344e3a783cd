//! Networks and clocks that fail on demand, for tests of the cluster.

mod links;
mod network;
mod time;

pub use links::{Faults, Links};
pub use network::{Endpoint, MemoryNetwork};
pub use time::ShiftedTime;
