//! What every request passes before its handler: the token, then the limits on memory and time.
//!
//! No byte of a body is read for a caller that is not authorized, or past the route's limit.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::extract::Request;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use clewdb_protocol::admin::Role;
use clewdb_protocol::{Error, Result, limits};
use futures_util::{FutureExt, StreamExt};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout, timeout_at};

use super::Failure;
use super::stall::STALL_LIMIT;
use crate::Authorize;

/// A body up to this size takes nothing from the budget, since the connections bound their number.
const FREE_BYTES: usize = 64 << 10;
/// How long a request waits for room for its body.
const ROOM_WAIT: Duration = Duration::from_secs(5);
const BODY_TIME: Duration = Duration::from_secs(300);

#[derive(Clone, Copy)]
pub(super) struct Rules {
    /// `None` if the route is open.
    pub(super) role: Option<Role>,
    pub(super) body_limit: usize,
}

pub(super) struct Guard {
    authorize: Authorize,
    /// Bytes of the bodies of requests under way, and of replies not yet sent.
    budget: Arc<Semaphore>,
    capacity: u32,
}

/// A refusal, with its status if the error's kind does not give it.
struct Refusal(Option<StatusCode>, Error);

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self(None, error)
    }
}

/// A reply's bytes, which keep their room until they have been sent.
struct Held {
    bytes: Bytes,
    _room: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Guard {
    pub(super) fn new(authorize: Authorize, in_flight_bytes: usize) -> Self {
        let capacity = u32::try_from(in_flight_bytes.min(Semaphore::MAX_PERMITS));
        let capacity = capacity.unwrap_or(u32::MAX);
        Self { authorize, budget: Arc::new(Semaphore::new(capacity as usize)), capacity }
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
        if let Some(needed) = rules.role {
            let token = token(&parts.headers)?;
            let held = (self.authorize)(token, Role::Read)?;
            if held < needed {
                let forbidden = |error| Refusal(Some(StatusCode::FORBIDDEN), error);
                (self.authorize)(token, needed).map_err(forbidden)?;
            }
            parts.extensions.insert(held);
        }
        let (body, room) = self.read(body, rules.body_limit).await?;
        let handler = AssertUnwindSafe(next.run(Request::from_parts(parts, body.into())));
        let response = handler.catch_unwind().await;
        drop(room);
        let response =
            response.map_err(|_| Error::outcome_unknown("the request made the node panic"))?;
        // Only the reply of a read is large, and only it may be exchanged for a refusal.
        if rules.role == Some(Role::Read) { Ok(self.hold(response).await?) } else { Ok(response) }
    }

    async fn read(
        &self,
        body: Body,
        limit: usize,
    ) -> Result<(Vec<u8>, Option<OwnedSemaphorePermit>), Refusal> {
        let check = |length: usize| {
            if limit == 0 && length > 0 {
                let advice = "this route takes no body; give its options as query parameters";
                return Err(Error::invalid(advice).into());
            }
            limits::check_bytes("the body", length, limit)
                .map_err(|error| Refusal(Some(StatusCode::PAYLOAD_TOO_LARGE), error))
        };
        let declared = body.size_hint().exact().map(|n| usize::try_from(n).unwrap_or(usize::MAX));
        check(declared.unwrap_or(0))?;
        let (mut chunks, mut bytes, mut room) = (body.into_data_stream(), Vec::new(), None);
        let deadline = Instant::now() + BODY_TIME;
        loop {
            if room.is_none() && declared.unwrap_or(bytes.len()) > FREE_BYTES {
                // Taken in one piece, so that two growing bodies cannot wait for each other.
                let wait = Arc::clone(&self.budget)
                    .acquire_many_owned(self.weight(declared.unwrap_or(limit)));
                room = Some(
                    timeout(ROOM_WAIT, wait).await.ok().and_then(Result::ok).ok_or_else(full)?,
                );
                bytes.reserve_exact(declared.unwrap_or(0));
            }
            let next = timeout_at(deadline.min(Instant::now() + STALL_LIMIT), chunks.next()).await;
            let late = |_| {
                let error = Error::invalid("the body did not arrive in time");
                Refusal(Some(StatusCode::REQUEST_TIMEOUT), error)
            };
            let Some(chunk) = next.map_err(late)? else { return Ok((bytes, room)) };
            let chunk =
                chunk.map_err(|cause| Error::invalid(format!("the body broke off: {cause}")))?;
            check(bytes.len() + chunk.len())?;
            bytes.extend_from_slice(&chunk);
        }
    }

    async fn hold(&self, response: Response) -> Result<Response> {
        let length = response.body().size_hint().exact().unwrap_or(0) as usize;
        if length <= FREE_BYTES {
            return Ok(response);
        }
        let room = Arc::clone(&self.budget).try_acquire_many_owned(self.weight(length));
        let (_room, (parts, body)) = (room.map_err(|_| full())?, response.into_parts());
        let bytes = axum::body::to_bytes(body, length).await.map_err(|_| full())?;
        Ok(Response::from_parts(parts, Bytes::from_owner(Held { bytes, _room }).into()))
    }

    /// A body larger than the whole budget is let in alone.
    fn weight(&self, bytes: usize) -> u32 {
        u32::try_from(bytes).unwrap_or(u32::MAX).min(self.capacity)
    }
}

fn full() -> Error {
    Error::overloaded("the node has too many large requests under way; slow down and retry")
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
