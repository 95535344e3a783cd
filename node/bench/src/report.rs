//! What a run measured.

use std::time::Duration;

use clewdb_protocol::Error;
use hdrhistogram::Histogram;
use serde::Serialize;

use super::Operation;

/// The outcome of a run.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    /// How long it took.
    pub seconds: f64,
    /// The operations that were answered.
    pub operations: u64,
    /// Their rate.
    pub per_second: f64,
    /// The operations that ended in an error.
    pub errors: u64,
    /// The first such error.
    pub first_error: Option<String>,
    /// The reads that found no record, which consistency `one` allows.
    pub missing: u64,
    /// The reads that returned what nobody wrote.
    pub wrong: u64,
    /// At a fixed rate, the operations that fell due and were still waiting at the end.
    pub unsent: u64,
    /// By kind of operation, and then `all`, which has the failed and the unsent ones too.
    pub latencies: Vec<Latencies>,
}

/// Percentiles, in milliseconds.
#[derive(Clone, Debug, Serialize)]
#[expect(missing_docs, reason = "the names say it")]
pub struct Latencies {
    pub operation: &'static str,
    pub count: u64,
    pub p50_ms: f64,
    pub p90_ms: f64,
    pub p99_ms: f64,
    pub p999_ms: f64,
    pub max_ms: f64,
}

/// What an answered operation found.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    Right,
    Missing,
    Wrong,
}

/// The counts of one worker, or of several.
pub(super) struct Measurements {
    /// Microseconds, by kind of operation.
    answered: [Histogram<u64>; Operation::NAMES.len()],
    unanswered: Histogram<u64>,
    first_error: Option<Error>,
    missing: u64,
    wrong: u64,
    unsent: u64,
}

impl Measurements {
    pub(super) fn new() -> Self {
        let histogram = || Histogram::new(2).expect("two significant digits are allowed");
        let (answered, unanswered) = (std::array::from_fn(|_| histogram()), histogram());
        Self { answered, unanswered, first_error: None, missing: 0, wrong: 0, unsent: 0 }
    }

    pub(super) fn add(&mut self, kind: usize, took: Duration, outcome: Result<Verdict, Error>) {
        match outcome {
            Ok(verdict) => {
                record(&mut self.answered[kind], took);
                self.missing += u64::from(verdict == Verdict::Missing);
                self.wrong += u64::from(verdict == Verdict::Wrong);
            }
            Err(error) => {
                record(&mut self.unanswered, took);
                self.first_error.get_or_insert(error);
            }
        }
    }

    pub(super) fn add_unsent(&mut self, waited: Duration) {
        record(&mut self.unanswered, waited);
        self.unsent += 1;
    }

    pub(super) fn merge(&mut self, other: Self) {
        self.answered.iter_mut().zip(&other.answered).for_each(|(ours, theirs)| *ours += theirs);
        self.unanswered += &other.unanswered;
        self.first_error = self.first_error.take().or(other.first_error);
        self.missing += other.missing;
        self.wrong += other.wrong;
    }

    pub(super) fn into_report(self, took: Duration) -> Report {
        let mut all = self.unanswered.clone();
        self.answered.iter().for_each(|histogram| all += histogram);
        let operations = all.len() - self.unanswered.len();
        let named = Operation::NAMES.into_iter().zip(&self.answered).chain([("all", &all)]);
        Report {
            seconds: took.as_secs_f64(),
            operations,
            per_second: operations as f64 / took.as_secs_f64(),
            errors: self.unanswered.len() - self.unsent,
            first_error: self.first_error.map(|error| error.to_string()),
            missing: self.missing,
            wrong: self.wrong,
            unsent: self.unsent,
            latencies: named.filter(|(_, times)| !times.is_empty()).map(percentiles).collect(),
        }
    }
}

fn record(histogram: &mut Histogram<u64>, took: Duration) {
    histogram.record(took.as_micros() as u64).expect("the histogram grows as it needs");
}

fn percentiles((operation, times): (&'static str, &Histogram<u64>)) -> Latencies {
    let [p50_ms, p90_ms, p99_ms, p999_ms, max_ms] =
        [0.5, 0.9, 0.99, 0.999, 1.0].map(|share| times.value_at_quantile(share) as f64 / 1000.0);
    Latencies { operation, count: times.len(), p50_ms, p90_ms, p99_ms, p999_ms, max_ms }
}
