//! JSON bodies and replies, whose memory is on their request's account.

use axum::http::header;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use clewdb_protocol::json::{Json, Metered, refusal_or};
use clewdb_protocol::memory::{self, Buffer};
use clewdb_protocol::{Error, Result, blocking, limits};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::route::JSON;

/// A larger body is parsed off the runtime's workers.
const LIGHT_BODY_BYTES: usize = 32 << 10;
/// A larger one is first looked over for what it will need.
const FORECAST_BYTES: usize = 256 << 10;

/// Marks a reply whose bytes hold their own memory until they are sent.
#[derive(Clone, Copy)]
pub(super) struct Counted;

/// Reads a body. An error names the field that is at fault.
pub(super) async fn parse<T: DeserializeOwned + Send + 'static>(body: Bytes) -> Result<T> {
    compute(body.len() > LIGHT_BODY_BYTES, move || {
        if body.len() > FORECAST_BYTES {
            let need = forecast(Json::new(&body), true);
            memory::expect(need, need + need / 2)?;
        }
        let mut json =
            serde_json::Deserializer::from_slice(if body.is_empty() { b"{}" } else { &body });
        let parsed = serde_path_to_error::deserialize(Metered(&mut json));
        let parsed = parsed.map_err(|cause| refusal_or(|| malformed(&cause.to_string())))?;
        json.end().map(|()| parsed).map_err(|cause| malformed(&cause.to_string()))
    })
    .await
}

/// About the least memory that a request needs for its long lists and its trees. Counting them takes a
/// fraction of the time in which parsing would find that there is no room.
fn forecast(request: Json<'_>, is_top: bool) -> usize {
    /// An id or a vector, a point or an operation: as parsed, and on its way to the disk.
    const ITEM_BYTES: [usize; 2] = [384, 1280];
    /// A value in a tree, and an object there.
    const TREE_BYTES: [(u8, usize); 2] = [(b',', 32), (b'{', 512)];

    let need = |(name, value): (Json<'_>, Json<'_>)| match name.as_str().as_deref() {
        Some("batch") if is_top => forecast(value, false),
        Some("payloads" | "vector" | "query") => 0,
        Some("filter" | "metadata") => {
            let count = |mark| value.text().iter().filter(|byte| **byte == mark).count();
            TREE_BYTES.iter().map(|&(mark, bytes)| count(mark) * bytes).sum()
        }
        _ => value.elements().map(|item| ITEM_BYTES[usize::from(item.is_object())]).sum(),
    };
    request.members().map(need).sum()
}

fn malformed(cause: &str) -> Error {
    // The path, and what the parser quotes, may be of any length. The reason comes last.
    let (head, tail) = cause.split_at(cause.floor_char_boundary(200));
    let cut = tail.floor_char_boundary(tail.len().saturating_sub(400));
    let gap = if cut > 0 { "…" } else { "" };
    // The parser has a limit of its own, well past ours.
    let message = format!("Format error in JSON body: {head}{gap}{}", &tail[cut..])
        .replace("recursion limit exceeded", limits::too_deep().message());
    match message.contains("not supported") {
        true => Error::unsupported(message),
        false => Error::invalid(message),
    }
}

/// A reply that may be large.
pub(super) fn reply(value: &impl Serialize) -> Result<Response> {
    let mut text = Buffer::default();
    text.push_json(value)?;
    Ok(counted(text.into_bytes()))
}

/// A reply of JSON that was written into a [`Buffer`].
pub(super) fn counted(text: Bytes) -> Response {
    ([(header::CONTENT_TYPE, JSON)], axum::Extension(Counted), text).into_response()
}

/// Does `work` on the spot, or if it is `heavy` off the runtime's workers.
pub(super) async fn compute<T: Send + 'static>(
    heavy: bool,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    if heavy { blocking::run_for_request(work).await } else { work() }
}
