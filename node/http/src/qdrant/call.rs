//! What all routes share: the query parameters, the deadline, and the reply's envelope.

use std::collections::HashMap;
use std::time::Duration;

use axum::RequestExt;
use axum::extract::{FromRequest, Path, Request};
use axum::http::Uri;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use clewdb_protocol::completion::RunToEnd;
use clewdb_protocol::memory::Reservation;
use clewdb_protocol::request::{MAX_TIMEOUT, Options};
use clewdb_protocol::{Consistency, Database, Error, Result};
use serde::Serialize;
use serde_json::{Value, json};
use tokio::time::{Instant, timeout_at};

use super::target::Target;
use crate::guard::finish_unheard;
use crate::params::Params;
use crate::{Api, Failure, json};

/// How long after its deadline a write may still give its own account of what went wrong.
const LAST_WORD: Duration = Duration::from_millis(250);

/// A request's path and options.
pub(super) struct Call {
    /// With the request's consistency and timeout.
    pub(super) database: Database,
    pub(super) timeout: Duration,
    /// The collection's name or alias. It is empty on the routes that have none.
    pub(super) collection: String,
    /// The id, field or vector that ends the path, or else empty.
    pub(super) item: String,
}

impl Call {
    pub(super) async fn open(&self) -> Result<Target> {
        Target::open(&self.database, &self.collection).await
    }
}

/// A request that has not been handled yet.
pub(super) struct Incoming {
    pub(super) call: Call,
    pub(super) body: Bytes,
    pub(super) clock: Clock,
}

#[derive(Clone, Copy)]
pub(super) struct Clock {
    started: Instant,
    timeout: Duration,
}

impl FromRequest<Api> for Incoming {
    type Rejection = Failure;

    async fn from_request(mut request: Request, api: &Api) -> Result<Self, Failure> {
        let started = Instant::now();
        let (database, timeout) = with_options(&api.database, request.uri())?;
        let path = request.extract_parts::<Option<Path<HashMap<String, String>>>>().await;
        let path = path.map_err(|cause| Error::invalid(cause.body_text()))?;
        let mut names = path.map(|Path(names)| names).unwrap_or_default();
        let collection = names.remove("collection").unwrap_or_default();
        let item = names.into_values().next().unwrap_or_default();
        let body = request.extract::<Bytes, _>().await;
        let body = body.map_err(|cause| Error::invalid(cause.body_text()))?;
        let (call, clock) =
            (Call { database, timeout, collection, item }, Clock { started, timeout });
        Ok(Self { call, body, clock })
    }
}

/// `wait` and `ordering` ask for no more than every write gets.
fn with_options(database: &Database, uri: &Uri) -> Result<(Database, Duration)> {
    let params = Params::parse(uri, &["consistency", "timeout", "wait", "ordering"])?;
    let timeout = match params.get::<std::num::NonZeroU64>("timeout")? {
        Some(seconds) => Duration::from_secs(seconds.get()).min(MAX_TIMEOUT),
        None => Options::default().timeout,
    };
    let database = database.with_timeout(timeout);
    let consistency = match params.get::<String>("consistency")?.as_deref() {
        None => return Ok((database, timeout)),
        Some("1") => Consistency::One,
        Some("2" | "majority" | "quorum") => Consistency::Quorum,
        Some(level) if level == "all" || level.parse().is_ok_and(|replicas: u64| replicas > 2) => {
            Consistency::All
        }
        Some(level) => {
            return Err(Error::invalid(format!(
                "consistency is {level:?}; use majority, quorum, all or a number of replicas"
            )));
        }
    };
    Ok((database.with_consistency(consistency), timeout))
}

impl Clock {
    /// Answers a read, which may take many requests to the database but has one deadline.
    pub(super) async fn read(self, work: impl Future<Output = Result<impl Serialize>>) -> Response {
        let late = |_| Err(Error::unavailable("the request timed out; retry, or raise `timeout`"));
        self.reply(timeout_at(self.started + self.timeout, work).await.unwrap_or_else(late))
    }

    /// Answers a write by its deadline. The write itself runs to its end.
    pub(super) async fn write<T: Serialize + Send + 'static>(
        self,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Response {
        let finished = timeout_at(
            self.started + self.timeout + LAST_WORD,
            RunToEnd::new(work, finish_unheard),
        );
        let outcome = finished.await.unwrap_or_else(|_| Err(Error::still_running()));
        // A refusal of the reply's memory would say that nothing was applied.
        Reservation::default().cover_sync(|| self.reply(outcome))
    }

    fn reply(self, outcome: Result<impl Serialize>) -> Response {
        #[derive(Serialize)]
        struct Envelope<T> {
            result: T,
            status: &'static str,
            time: f64,
        }

        let time = self.started.elapsed().as_secs_f64();
        let reply =
            outcome.and_then(|result| json::reply(&Envelope { result, status: "ok", time }));
        reply.unwrap_or_else(|error| Failure(error).into_response())
    }
}

/// The result of an update, which is always over when it is answered.
pub(super) fn completed((): ()) -> Value {
    json!({ "operation_id": 0, "status": "completed" })
}
