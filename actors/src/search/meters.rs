//! The metrics of searches by vector.

use metrics::{Counter, counter};

/// Counts searches by the plan that answered them.
pub(super) struct PlanCounters {
    pub(super) walk: Counter,
    pub(super) codes: Counter,
    pub(super) records: Counter,
}

impl PlanCounters {
    pub(super) fn new() -> Self {
        let plan = |plan| counter!("clewdb_vector_searches_total", "plan" => plan);
        Self { walk: plan("walk"), codes: plan("codes"), records: plan("records") }
    }
}
