//! Which operations a workload is made of, and on which records.

use clap::ValueEnum;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rand_distr::Zipf;
use serde::Serialize;

/// YCSB's skew.
const ZIPF_EXPONENT: f64 = 0.99;
const LONGEST_SCAN: usize = 100;

/// A mix of operations. The letters are those of YCSB's core workloads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Workload {
    /// 50% reads and 50% updates
    A,
    /// 95% reads and 5% updates
    B,
    /// Reads only
    C,
    /// 95% scans of up to 100 records, and 5% inserts
    E,
    /// 50% reads, and 50% reads followed by an update
    F,
    /// Updates only
    Write,
}

/// How records are picked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Distribution {
    /// A few records get most of the requests
    Zipfian,
    /// Every record is as likely as any other
    Uniform,
}

/// One step of a workload, on a numbered record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// Reads a record that exists.
    Read(u64),
    /// Overwrites it.
    Update(u64),
    /// Reads it, and then overwrites it.
    Modify(u64),
    /// Reads this many records in key order, starting with it.
    Scan(u64, usize),
    /// Adds a record past those that were loaded.
    Insert(u64),
}

impl Operation {
    pub(super) const NAMES: [&str; 5] = ["read", "update", "modify", "scan", "insert"];

    /// Its place in [`NAMES`](Self::NAMES).
    pub(super) fn kind(self) -> usize {
        match self {
            Self::Read(_) => 0,
            Self::Update(_) => 1,
            Self::Modify(_) => 2,
            Self::Scan(..) => 3,
            Self::Insert(_) => 4,
        }
    }
}

/// An endless, seeded sequence of operations.
#[derive(Debug)]
pub struct Operations {
    workload: Workload,
    records: u64,
    zipf: Option<Zipf<f64>>,
    random: SmallRng,
}

impl Operations {
    /// Operations on the first `records` records, of which there is at least one.
    pub fn new(workload: Workload, distribution: Distribution, records: u64, seed: u64) -> Self {
        let zipf = Zipf::new(records as f64, ZIPF_EXPONENT).ok();
        let zipf = zipf.filter(|_| distribution == Distribution::Zipfian);
        Self { workload, records, zipf, random: SmallRng::seed_from_u64(seed) }
    }
}

impl Iterator for Operations {
    type Item = Operation;

    fn next(&mut self) -> Option<Operation> {
        let Self { workload, records, zipf, random } = self;
        let record = match zipf {
            Some(zipf) => (random.sample(*zipf) as u64).clamp(1, *records) - 1,
            None => random.random_range(0..*records),
        };
        Some(match (workload, random.random_range(0..100)) {
            (Workload::A, ..50) | (Workload::B, ..5) | (Workload::Write, _) => {
                Operation::Update(record)
            }
            (Workload::E, ..5) => Operation::Insert(random.random_range(*records..u64::MAX)),
            (Workload::E, _) => Operation::Scan(record, random.random_range(1..=LONGEST_SCAN)),
            (Workload::F, ..50) => Operation::Modify(record),
            _ => Operation::Read(record),
        })
    }
}
