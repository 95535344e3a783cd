//! What every request passes before its handler: the token, then the limits on memory and time.
//!
//! No byte of a body is read for a caller that is not authorized, or past the route's limit. A
//! route that needs no token takes no body and no memory, so probes are answered under any load.

use std::panic::AssertUnwindSafe;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::extract::Request;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use clewdb_protocol::admin::Role;
use clewdb_protocol::completion::{RunToEnd, persist, unheard};
use clewdb_protocol::memory::{self, Budget, Buffer, REQUEST_OVERHEAD, Reservation};
use clewdb_protocol::{Error, Result, blocking, limits};
use futures_util::{FutureExt, StreamExt};
use tokio::time::{Instant, timeout_at};

use super::Failure;
use super::json::Counted;
use super::stall::STALL_LIMIT;
use crate::Authorize;

/// A body is expected to take this many times its size: as it came, parsed, and on its way to disk.
const COPIES: usize = 3;
/// A request with a larger body is handled off the runtime's workers.
const LIGHT_BYTES: usize = 256 << 10;
/// How long a request waits for room for its body, which is enough to smooth a burst.
const ROOM_WAIT: Duration = Duration::from_millis(200);
const BODY_TIME: Duration = Duration::from_secs(300);

#[derive(Clone, Copy)]
pub(super) struct Rules {
    /// `None` if the route is open.
    pub(super) role: Option<Role>,
    pub(super) body_limit: usize,
    /// Whether the handler obeys `If-Match` and `If-None-Match`.
    pub(super) conditional: bool,
}

pub(super) struct Guard {
    authorize: Authorize,
    budget: Budget,
}

/// A refusal, with its status if the error's kind does not give it.
struct Refusal(Option<StatusCode>, Error);

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self(None, error)
    }
}

impl Guard {
    pub(super) fn new(authorize: Authorize, budget: Budget) -> Self {
        Self { authorize, budget }
    }

    pub(super) async fn pass(&self, rules: Rules, request: Request, next: Next) -> Response {
        let mut response = match self.serve(rules, request, next).await {
            Ok(response) => response,
            Err(Refusal(Some(status), error)) => (status, Failure(error)).into_response(),
            Err(Refusal(None, error)) => Failure(error).into_response(),
        };
        let headers = response.headers_mut();
        headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        headers.entry(header::CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
        response
    }

    async fn serve(&self, rules: Rules, request: Request, next: Next) -> Result<Response, Refusal> {
        let (mut parts, body) = request.into_parts();
        let mut memory = Reservation::default();
        if let Some(needed) = rules.role {
            let token = token(&parts.headers)?;
            let held = (self.authorize)(token, Role::Read)?;
            if held < needed {
                let forbidden = |error| Refusal(Some(StatusCode::FORBIDDEN), error);
                (self.authorize)(token, needed).map_err(forbidden)?;
            }
            parts.extensions.insert(held);
            memory = Reservation::open(
                self.budget.clients.grant(REQUEST_OVERHEAD)?,
                REQUEST_OVERHEAD / 2,
            );
        }
        if !rules.conditional {
            super::preconditions::refuse(&parts.method, &parts.headers)?;
        }
        let serving = async move {
            let body = read(body, rules.body_limit).await?;
            let is_heavy = body.len() > LIGHT_BYTES;
            let handler = AssertUnwindSafe(next.run(Request::from_parts(parts, body.into())));
            let handler =
                blocking::spare_workers(memory::scoped(handler.catch_unwind()).boxed(), is_heavy);
            let response = match rules.role {
                Some(Role::Read) | None => handler.await?,
                Some(_) => {
                    RunToEnd::new(handler, |rest| {
                        finish_unheard(async {
                            rest.await?.map_or(Ok(()), |reply| outcome_of(&reply))
                        });
                    })
                    .await?
                }
            };
            let response =
                response.map_err(|_| Error::outcome_unknown("the request made the node panic"))?;
            // Only the reply of a read is large, and only it may be exchanged for a refusal.
            Ok(if rules.role == Some(Role::Read) { hold(response).await? } else { response })
        };
        memory.cover(serving).await
    }
}

/// Lets the rest of a write run once its caller has stopped waiting.
pub(super) fn finish_unheard<T: 'static>(rest: impl Future<Output = Result<T>> + Send + 'static) {
    // Without a runtime the process is ending.
    if let Ok(runtime) = tokio::runtime::Handle::try_current() {
        runtime.spawn(unheard(rest));
    }
}

/// The error in a reply, unless it is the request's own fault or the write goes on.
fn outcome_of(reply: &Response) -> Result<()> {
    let has_failed =
        reply.status().is_server_error() || reply.status() == StatusCode::TOO_MANY_REQUESTS;
    match reply.extensions().get::<Error>() {
        Some(error) if has_failed && *error != Error::still_running() => Err(error.clone()),
        _ => Ok(()),
    }
}

async fn read(body: Body, limit: usize) -> Result<Bytes, Refusal> {
    let check = |length: usize| {
        if limit == 0 && length > 0 {
            let advice = "this route takes no body; give its options as query parameters";
            return Err(Error::invalid(advice).into());
        }
        limits::check_bytes("the body", length, limit)
            .map_err(|error| Refusal(Some(StatusCode::PAYLOAD_TOO_LARGE), error))
    };
    let declared = body.size_hint().exact().map_or(0, |n| usize::try_from(n).unwrap_or(usize::MAX));
    check(declared)?;
    let room = || std::future::ready(memory::expect(declared, COPIES * declared));
    persist(ROOM_WAIT, Error::is_retryable, room).await?;
    let (mut chunks, mut bytes) = (body.into_data_stream(), Buffer::with_capacity(declared)?);
    let deadline = Instant::now() + BODY_TIME;
    loop {
        let next = timeout_at(deadline.min(Instant::now() + STALL_LIMIT), chunks.next()).await;
        let late = |_| {
            let error = Error::invalid("the body did not arrive in time");
            Refusal(Some(StatusCode::REQUEST_TIMEOUT), error)
        };
        let Some(chunk) = next.map_err(late)? else { return Ok(bytes.keep()?) };
        let chunk =
            chunk.map_err(|cause| Error::invalid(format!("the body broke off: {cause}")))?;
        check(bytes.len() + chunk.len())?;
        bytes.push(&chunk)?;
    }
}

/// Has a large reply keep its memory until it is sent.
async fn hold(response: Response) -> Result<Response> {
    let length = response.body().size_hint().exact().unwrap_or(0) as usize;
    if length <= Buffer::FREE_BYTES || response.extensions().get::<Counted>().is_some() {
        return Ok(response);
    }
    let (room, (parts, body)) = (memory::reserve(length)?, response.into_parts());
    let bytes = axum::body::to_bytes(body, length).await;
    let bytes =
        bytes.map_err(|cause| Error::unavailable(format!("the reply broke off: {cause}")))?;
    Ok(Response::from_parts(parts, room.attach(bytes).into()))
}

fn token(headers: &HeaderMap) -> Result<&str> {
    let text = |name: &str| headers.get(name)?.to_str().ok();
    let bearer = || {
        let (scheme, token) = text("authorization")?.split_once(' ')?;
        scheme.eq_ignore_ascii_case("bearer").then_some(token)
    };
    text("api-key").or_else(bearer).ok_or_else(|| {
        Error::unauthorized("this needs a token, in the header api-key or Authorization: Bearer")
    })
}
