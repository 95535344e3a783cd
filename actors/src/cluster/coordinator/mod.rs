//! Quorum reads, writes and scans.

mod tally;

pub use tally::{Level, Tally, Verdict};
