//! What all routes share: the query parameters, the parsing of the body, and the reply's envelope.

use std::collections::HashMap;
use std::time::Duration;

use axum::extract::{FromRequest, Path, Request};
use axum::http::Uri;
use axum::response::{IntoResponse, Response};
use axum::{Json, RequestExt};
use bytes::Bytes;
use clewdb_protocol::limits::NESTING;
use clewdb_protocol::request::{MAX_TIMEOUT, Options};
use clewdb_protocol::{Consistency, Database, Error, Result, blocking};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::time::{Instant, timeout_at};

use super::target::Target;
use crate::params::Params;
use crate::{Api, Failure};

/// A larger body is parsed off the runtime's workers.
const LIGHT_BODY_BYTES: usize = 32 << 10;

/// A request's path and options.
pub(super) struct Call {
    /// With the request's consistency and timeout.
    pub(super) database: Database,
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
        let (call, clock) = (Call { database, collection, item }, Clock { started, timeout });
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

/// Reads a body. An error names the field that is at fault.
pub(super) async fn parse<T: DeserializeOwned + Send + 'static>(body: Bytes) -> Result<T> {
    compute(body.len() > LIGHT_BODY_BYTES, move || {
        let json: &[u8] = if body.is_empty() { b"{}" } else { &body };
        super::oversize::check_payloads(json)?;
        Json::from_bytes(json).map(|Json(request)| request).map_err(|rejection| {
            let cause = std::error::Error::source(&rejection).map(ToString::to_string);
            let cause = cause.unwrap_or_else(|| rejection.body_text());
            // The parser has a limit of its own, well past ours.
            let too_deep = format!("JSON is nested deeper than the limit of {NESTING} levels");
            let cause = cause.replace("recursion limit exceeded", &too_deep);
            // The path, and what the parser quotes, may be of any length. The reason comes last.
            let (head, tail) = cause.split_at(cause.floor_char_boundary(200));
            let cut = tail.floor_char_boundary(tail.len().saturating_sub(400));
            let gap = if cut > 0 { "…" } else { "" };
            let message = format!("Format error in JSON body: {head}{gap}{}", &tail[cut..]);
            match cause.contains("not supported") {
                true => Error::unsupported(message),
                false => Error::invalid(message),
            }
        })
    })
    .await
}

impl Clock {
    /// Answers a read, which may take many requests to the database but has one deadline.
    pub(super) async fn read(self, work: impl Future<Output = Result<impl Serialize>>) -> Response {
        let late = |_| Err(Error::unavailable("the request timed out; retry, or raise `timeout`"));
        self.reply(timeout_at(self.started + self.timeout, work).await.unwrap_or_else(late))
    }

    /// Answers a write. Each of its steps has the timeout, and knows what a late one means.
    pub(super) async fn write(
        self,
        work: impl Future<Output = Result<impl Serialize>>,
    ) -> Response {
        self.reply(work.await)
    }

    fn reply(self, outcome: Result<impl Serialize>) -> Response {
        #[derive(Serialize)]
        struct Envelope<T> {
            result: T,
            status: &'static str,
            time: f64,
        }

        let time = self.started.elapsed().as_secs_f64();
        match outcome {
            Ok(result) => Json(Envelope { result, status: "ok", time }).into_response(),
            Err(error) => Failure(error).into_response(),
        }
    }
}

/// The result of an update, which is always over when it is answered.
pub(super) fn completed((): ()) -> Value {
    json!({ "operation_id": 0, "status": "completed" })
}

/// Does `work` on the spot, or if it is `heavy` off the runtime's workers.
pub(super) async fn compute<T: Send + 'static>(
    heavy: bool,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    if heavy { blocking::run(work).await } else { work() }
}
