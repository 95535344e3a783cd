//! Counts the rare branches that a run reaches: the nodes' own metrics, and the faults injected.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit};
use parking_lot::Mutex;

static COUNTERS: Mutex<BTreeMap<String, Arc<AtomicU64>>> = Mutex::new(BTreeMap::new());

/// Sums each of the nodes' counters over all nodes and all their starts.
struct Counters;

impl Recorder for Counters {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        Counter::from_arc(counter(key.name()))
    }

    fn register_gauge(&self, _: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::noop()
    }

    fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::noop()
    }
}

pub fn install() {
    assert!(metrics::set_global_recorder(Counters).is_ok(), "a process makes one run");
}

/// Counts something that the simulation itself did or saw.
pub fn reach(name: &str) {
    counter(name).fetch_add(1, Relaxed);
}

pub fn counts() -> BTreeMap<String, u64> {
    COUNTERS.lock().iter().map(|(name, count)| (name.clone(), count.load(Relaxed))).collect()
}

fn counter(name: &str) -> Arc<AtomicU64> {
    Arc::clone(COUNTERS.lock().entry(name.to_owned()).or_default())
}
