//! The metrics of searches by vector, and of what is set aside.

use metrics::{Counter, Gauge, counter, gauge};

use super::SetAside;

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

/// Shows what one of a collection's index actors has set aside.
#[derive(Clone)]
pub(super) struct AsideGauges([Gauge; 2]);

impl AsideGauges {
    pub(super) fn new(collection: &str, actor: &'static str) -> Self {
        let labels = [("collection", collection.to_owned()), ("actor", actor.to_owned())];
        Self([
            gauge!("clewdb_set_aside_documents", &labels),
            gauge!("clewdb_set_aside_indexes", &labels),
        ])
    }

    pub(super) fn show(&self, SetAside { documents, indexes }: SetAside) {
        self.0[0].set(documents as f64);
        self.0[1].set(indexes as f64);
    }
}
