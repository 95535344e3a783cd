//! `bench`: loads records under a prefix of its own, runs a workload on them, and deletes them.

use std::time::Duration;

use clap::{Args, value_parser};
use clewdb_protocol::{Batch, Database, Error, Range, Result, limits};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio_util::sync::CancellationToken;

use super::output;
use super::signals::Stop;
use clewdb_bench::{Distribution, LEAST_VALUE_BYTES, Load, Records, Report, Workload};
use clewdb_files::Progress;

const PREFIX: &str = "clewdb-bench/";
const BATCH_BYTES: usize = 256 << 10;
const BATCH_KEYS: usize = 1000;
const BATCHES_AT_ONCE: usize = 4;
const MOST_IN_FLIGHT_BYTES: usize = 1 << 30;

#[derive(Args)]
pub(super) struct Bench {
    /// The mix of operations
    #[arg(long, value_enum, ignore_case = true, default_value = "a")]
    workload: Workload,
    /// How records are picked
    #[arg(long, value_enum, default_value = "zipfian")]
    distribution: Distribution,
    /// How many records are loaded first
    #[arg(long, default_value_t = 100_000, value_parser = value_parser!(u64).range(1..=1 << 40))]
    records: u64,
    /// The size of each value, in bytes
    #[arg(long, default_value_t = 100, value_parser =
        value_parser!(u32).range(LEAST_VALUE_BYTES as i64..=limits::VALUE_BYTES as i64))]
    value_size: u32,
    /// The most operations under way at a time
    #[arg(long, default_value_t = 64, value_parser = value_parser!(u16).range(1..=4096))]
    concurrency: u16,
    /// Send this many operations a second, and time each from when it was due
    #[arg(long, value_parser = value_parser!(u32).range(1..=10_000_000))]
    rate: Option<u32>,
    /// How long the workload runs
    #[arg(long, default_value = "10s", value_parser = duration)]
    duration: Duration,
    /// Only delete all keys under clewdb-bench/, which a killed run leaves behind
    #[arg(long)]
    clean: bool,
}

fn duration(text: &str) -> Result<Duration, String> {
    let duration = humantime::parse_duration(text).map_err(|cause| cause.to_string())?;
    let allowed = Duration::from_millis(1)..=Duration::from_secs(7 * 86_400);
    allowed.contains(&duration).then_some(duration).ok_or_else(|| "it must be 1ms to 7d".into())
}

impl Bench {
    pub(super) async fn run(self, db: &Database, json: bool) -> Result<()> {
        if self.clean {
            let deleted = delete_under(db, PREFIX).await?;
            let counts = serde_json::json!({ "deleted": deleted });
            return output::report(json, &counts, format_args!("deleted {deleted} keys"));
        }
        let load = self.load()?;
        let (stop, mut signals) = (CancellationToken::new(), Stop::listen()?);
        let finish = async {
            let report = measure(db, &load, &stop).await;
            let cleaned = delete_under(db, &load.records.prefix).await;
            let report = report?;
            output::report(json, &report, describe(&report))?;
            cleaned.map_err(|error| error.about("records are left; run `bench --clean`"))?;
            verdict(&report)
        };
        let interrupt = async {
            signals.requested().await;
            stop.cancel();
            signals.requested().await;
        };
        tokio::select! {
            outcome = finish => outcome,
            () = interrupt => Err(Error::unavailable("records are left; run `bench --clean`")),
        }
    }

    fn load(&self) -> Result<Load> {
        let Self { workload, distribution, records: count, concurrency, rate, duration, .. } =
            *self;
        let value_bytes = self.value_size as usize;
        if value_bytes * usize::from(concurrency) > MOST_IN_FLIGHT_BYTES {
            return Err(Error::invalid("--value-size times --concurrency must be at most 1 GiB"));
        }
        let prefix = format!("{PREFIX}{:08x}/", rand::random::<u32>());
        let records = Records { prefix, value_bytes };
        Ok(Load { records, count, workload, distribution, concurrency, rate, duration })
    }
}

async fn measure(db: &Database, load: &Load, stop: &CancellationToken) -> Result<Report> {
    let (records, progress) = (&load.records, Progress::rows("loading", Some(load.count)));
    let size = (BATCH_BYTES / records.value_bytes).clamp(1, BATCH_KEYS);
    let firsts = (0..load.count).step_by(size).take_while(|_| !stop.is_cancelled());
    let batches = stream::iter(firsts).map(async |first| {
        let numbers = first..load.count.min(first + size as u64);
        db.put_many(numbers.clone().map(|n| (records.key(n), records.value(n, 0)))).await?;
        progress.advance(numbers.end - first);
        Result::<()>::Ok(())
    });
    batches.buffer_unordered(BATCHES_AT_ONCE).try_collect::<()>().await?;
    drop(progress);
    if stop.is_cancelled() {
        return Err(Error::unavailable("interrupted while loading"));
    }
    let _progress = Progress::timed("running", load.duration);
    load.run(db, stop).await
}

async fn delete_under(db: &Database, prefix: &str) -> Result<usize> {
    let progress = Progress::rows("cleaning up", None);
    // Only the keys are kept, and as copies, so that no page of large values stays in memory.
    let keys = db.scan(Range::prefix(prefix)).map_ok(|entry| entry.key.to_vec());
    let (mut chunks, mut deleted) = (keys.try_chunks(BATCH_KEYS), 0);
    while let Some(keys) = chunks.try_next().await.map_err(|failure| failure.1)? {
        db.write_many(keys.iter().fold(Batch::new(), Batch::delete)).await?;
        progress.advance(keys.len() as u64);
        deleted += keys.len();
    }
    Ok(deleted)
}

fn describe(report: &Report) -> String {
    let rows = report.latencies.iter().map(|row| {
        let [p50, p90, p99, p999, max] =
            [row.p50_ms, row.p90_ms, row.p99_ms, row.p999_ms, row.max_ms]
                .map(|ms| format!("{ms:.2}"));
        [row.operation.to_owned(), row.count.to_string(), p50, p90, p99, p999, max]
    });
    let Report { operations, seconds, per_second, errors, missing, wrong, unsent, .. } = report;
    let mut text = format!(
        "{operations} operations in {seconds:.1} s: {per_second:.0} a second\n{}\n\
         {errors} errors, {missing} missing and {wrong} wrong values",
        output::table(["OPERATION", "COUNT", "P50 MS", "P90", "P99", "P99.9", "MAX"], rows),
    );
    if *unsent > 0 {
        text += &format!("; {unsent} operations were due and still waiting at the end");
    }
    text
}

fn verdict(report: &Report) -> Result<()> {
    match &report.first_error {
        _ if report.wrong > 0 => Err(Error::invalid(format!(
            "{} reads returned a value that the run did not write",
            report.wrong
        ))),
        Some(first) => Err(Error::unavailable(format!(
            "{} operations failed, the first with: {first}",
            report.errors
        ))),
        None => Ok(()),
    }
}
