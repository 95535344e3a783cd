//! What the API sends, and what it retries, against a node that fails on cue and in paused time.

mod forms;
mod retries;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use crate::commit::{Expect, VersionedValue};
use crate::request::{Options, Page, Request, Response, SnapshotId};
use crate::version::Version;
use crate::{Backend, Bytes, Database, Entry, Error, Result};

const LATENCY: Duration = Duration::from_millis(10);

/// All its keys are one register, and its scans find the keys `a` to `e`.
#[derive(Default)]
struct Node(Mutex<State>);

#[derive(Default)]
struct State {
    value: Option<Bytes>,
    version: Version,
    requests: Vec<Request>,
    /// What the next requests get instead of their answers. `None` lets one pass.
    faults: VecDeque<Option<Error>>,
}

fn node(faults: impl IntoIterator<Item = Option<Error>>) -> (Arc<Node>, Database) {
    let state = State { faults: faults.into_iter().collect(), ..State::default() };
    let node = Arc::new(Node(Mutex::new(state)));
    (Arc::clone(&node), Database::new(node))
}

impl Node {
    fn last_request(&self) -> Request {
        self.0.lock().requests.last().cloned().unwrap()
    }

    fn count(&self, is_counted: fn(&Request) -> bool) -> usize {
        self.0.lock().requests.iter().filter(|request| is_counted(request)).count()
    }
}

impl State {
    fn set(&mut self, value: Option<Bytes>) {
        self.value = value;
        self.version.base.time.0 += 1;
    }

    fn answer(&mut self, request: Request) -> Result<Response> {
        self.requests.push(request.clone());
        if let Some(Some(fault)) = self.faults.pop_front() {
            return Err(fault);
        }
        let (value, version) = (self.value.clone(), self.version);
        Ok(match request {
            Request::OpenSnapshot => Response::Snapshot(SnapshotId(1)),
            Request::Get { .. } => Response::Value(value),
            Request::GetMany { keys, .. } => Response::Values(vec![value; keys.len()]),
            Request::GetDocuments { .. } => Response::VersionedDocuments(vec![None]),
            Request::GetVersioned { .. } => {
                Response::VersionedValues(vec![value.map(|value| VersionedValue {
                    value,
                    version,
                    expires_at_ms: None,
                })])
            }
            Request::Scan { range, reverse, .. } => {
                let keys = ["a", "b", "c", "d", "e"].into_iter().filter(|key| range.contains(key));
                let mut entries: Vec<_> =
                    keys.map(|key| Entry::new(key.into(), Bytes::new(), None)).collect();
                if reverse {
                    entries.reverse();
                }
                Response::Page(Page { entries, ..Page::default() })
            }
            Request::Atomic(commit) if commit.snapshot.is_some() => Response::Committed(None),
            Request::Atomic(commit) => {
                let current = value.map(|_| version);
                if commit.checks[0].expect != current.map_or(Expect::Absent, Expect::Version) {
                    return Ok(Response::Refused { check: 0, current });
                }
                self.set(commit.mutations[0].value.clone());
                Response::Committed(Some(self.version))
            }
            _ => Response::Done,
        })
    }
}

impl Backend for Node {
    /// A request takes effect at once, and its answer takes [`LATENCY`].
    fn call(&self, request: Request, _: Options) -> BoxFuture<'_, Result<Response>> {
        let answer = self.0.lock().answer(request);
        Box::pin(async {
            tokio::time::sleep(LATENCY).await;
            answer
        })
    }

    fn release(&self, _: SnapshotId) {}
}
