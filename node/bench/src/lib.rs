//! A load generator in the manner of YCSB, behind `clewdb bench` and the benchmarks beside peers.

mod driver;
mod pacer;
mod records;
mod report;
#[cfg(test)]
mod tests;
mod workload;

pub use driver::{Load, Target};
pub use records::{LEAST_VALUE_BYTES, Records};
pub use report::{Latencies, Report};
pub use workload::{Distribution, Operation, Operations, Workload};
