use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::{Range, Result};
use tokio_util::sync::CancellationToken;

use super::*;

fn records() -> Records {
    Records { prefix: "p/".into(), value_bytes: 21 }
}

/// Answers every read with one value, after a pause, and stops the run at a given read.
#[derive(Clone)]
struct Slow {
    value: Option<Bytes>,
    pause: Duration,
    reads_left: Arc<AtomicU64>,
    stop: CancellationToken,
}

impl Target for Slow {
    async fn read(&self, _: &str) -> Result<Option<Bytes>> {
        tokio::time::sleep(self.pause).await;
        if self.reads_left.fetch_sub(1, Relaxed) == 1 {
            self.stop.cancel();
        }
        Ok(self.value.clone())
    }

    async fn write(&self, _: &str, _: Vec<u8>) -> Result<()> {
        unreachable!()
    }

    async fn read_range(&self, _: Range, _: usize) -> Result<Vec<(Bytes, Bytes)>> {
        unreachable!()
    }
}

async fn ten_reads(value: Option<Vec<u8>>, pause_ms: u64, rate: Option<u32>) -> Report {
    let target = Slow {
        value: value.map(Bytes::from),
        pause: Duration::from_millis(pause_ms),
        reads_left: Arc::new(10.into()),
        stop: CancellationToken::new(),
    };
    let load = Load {
        records: records(),
        count: 1,
        workload: Workload::C,
        distribution: Distribution::Zipfian,
        concurrency: 1,
        rate,
        duration: Duration::from_secs(60),
    };
    load.run(&target, &target.stop).await.unwrap()
}

#[test]
fn a_value_passes_only_whole_and_for_its_own_record() {
    let (records, value) = (records(), records().value(7, 3));
    assert!(records.is_value_of(7, &value));
    assert!(!records.is_value_of(8, &value) && !records.is_value_of(7, &value[..20]));
    for place in 0..value.len() {
        let mut changed = value.clone();
        changed[place] ^= 1;
        assert!(!records.is_value_of(7, &changed), "byte {place}");
    }
}

#[test]
fn a_workload_has_its_mix_and_its_skew() {
    let sample = |distribution| Operations::new(Workload::B, distribution, 1000, 1).take(20_000);
    let updates = sample(Distribution::Zipfian).filter(|op| matches!(op, Operation::Update(_)));
    assert!((850..1150).contains(&updates.count()));
    let hottest =
        |distribution| sample(distribution).filter(|op| *op == Operation::Read(0)).count();
    assert!(hottest(Distribution::Zipfian) > 2000 && hottest(Distribution::Uniform) < 50);
}

#[tokio::test]
async fn wrong_and_missing_values_are_counted() {
    let counts = |report: Report| (report.operations, report.missing, report.wrong);
    assert_eq!(counts(ten_reads(Some(records().value(0, 9)), 0, None).await), (10, 0, 0));
    assert_eq!(counts(ten_reads(Some(records().value(1, 9)), 0, None).await), (10, 0, 10));
    assert_eq!(counts(ten_reads(None, 0, None).await), (10, 10, 0));
}

#[tokio::test]
async fn at_a_fixed_rate_the_wait_behind_a_slow_request_counts() {
    // The tenth read is due after 9 ms, and cannot end before 200 ms.
    let report = ten_reads(None, 20, Some(1000)).await;
    let [reads, all] = &report.latencies[..] else { panic!("{report:?}") };
    assert!(reads.max_ms >= 190.0, "{report:?}");
    assert!(report.unsent >= 190 && all.count == 10 + report.unsent, "{report:?}");
    assert_eq!(report.errors, 0);
}
