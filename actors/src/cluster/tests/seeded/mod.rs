//! A whole cluster on virtual time, in one thread, decided entirely by a seed.
//!
//! The failure detector, the consensus, the map, the clock and the quorum counting are the real
//! ones. Storage, streaming and the coordinator's plumbing are small models of theirs.

mod chaos;
mod detection;
mod history;
mod node;
mod records;
mod scale;
mod world;

use std::time::Duration;

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}
