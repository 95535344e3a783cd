//! The failure detector and the map's consensus on virtual time, decided entirely by a seed.
//!
//! Both are plain types, so a thousand members fit in one thread. No records are stored or moved.

mod chaos;
mod detection;
mod history;
mod node;
mod scale;
mod world;

use std::time::Duration;

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}
