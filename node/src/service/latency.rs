//! The metrics of requests: how long each kind takes, and how those that fail end.

use clewdb_protocol::Result;
use clewdb_protocol::request::{CollectionRequest, Request};
use metrics::Histogram;
use tokio::time::Instant;

const OPERATIONS: [&str; 8] =
    ["get", "write", "scan", "transaction", "search", "document_read", "document_write", "admin"];

pub(super) struct Latencies([Histogram; OPERATIONS.len()]);

pub(super) struct Timer<'a> {
    histogram: &'a Histogram,
    began: Instant,
}

impl Latencies {
    pub(super) fn register() -> Self {
        Self(OPERATIONS.map(
            |name| metrics::histogram!("clewdb_request_duration_seconds", "operation" => name),
        ))
    }

    pub(super) fn start(&self, request: &Request) -> Timer<'_> {
        let [get, write, scan, transaction, search, document_read, document_write, admin] = &self.0;
        let histogram = match request {
            Request::Get { .. } | Request::GetMany { .. } | Request::GetVersioned { .. } => get,
            Request::Write { .. } | Request::Put(_) => write,
            Request::Scan { .. } => scan,
            Request::OpenSnapshot
            | Request::ReleaseSnapshot(_)
            | Request::Commit { .. }
            | Request::Atomic(_)
            | Request::Outcome { .. } => transaction,
            Request::GetDocuments { .. } => document_read,
            Request::Collection(_, CollectionRequest::Search(_)) => search,
            Request::Collection(_, request) if request.is_read() => document_read,
            Request::Collection(..) => document_write,
            Request::ListCollections | Request::ChangeAliases(_) | Request::Admin(_) => admin,
        };
        Timer { histogram, began: Instant::now() }
    }

    pub(super) fn start_get(&self) -> Timer<'_> {
        let [get, ..] = &self.0;
        Timer { histogram: get, began: Instant::now() }
    }
}

impl Timer<'_> {
    pub(super) fn finish<T>(self, outcome: &Result<T>) {
        self.histogram.record(self.began.elapsed());
        if let Err(error) = outcome {
            let kind = format!("{:?}", error.kind());
            metrics::counter!("clewdb_request_errors_total", "kind" => kind).increment(1);
        }
    }
}
