//! The decoders of frames and messages, as the fuzzer and the property tests enter them.

use bytes::Bytes;
use futures_util::FutureExt;

use super::frame::{FrameReader, Header};
use super::greeting::{Hello, Refusal, Welcome};
use crate::peer::ProtocolVersion;
use crate::wire::{self, ClientMessage, NodeMessage};
use crate::{Error, Result, codec};

/// Puts `bytes` through everything that reads from the network: as a lane, as a stream with one
/// large frame, and as a bare message.
pub fn frames(bytes: &[u8]) {
    let mut stream = FrameReader::new(bytes);
    _ = (stream.preface().now_or_never(), stream.large_header().now_or_never());
    let bodies = read_lane(bytes).unwrap_or_default().into_iter().map(|(_, body)| body);
    for body in bodies.chain([Bytes::copy_from_slice(bytes)]) {
        message(ProtocolVersion::V1, &body);
        message(ProtocolVersion::V2, &body);
        _ = (codec::decode::<Hello>(&body), codec::decode::<Result<Welcome, Refusal>>(&body));
    }
}

fn message(version: ProtocolVersion, body: &[u8]) {
    let key = wire::key_of_get(version, body);
    let decoded = wire::decode_client_message(version, body);
    // The short cut for gets must accept nothing that the full decoder refuses.
    assert!(key.is_none() || decoded.is_ok());
    if let Ok(ClientMessage::Request(header, request)) = decoded
        && request.validate().is_ok()
    {
        let again = wire::encode_request(version, &header, &request)
            .and_then(|again| wire::decode_client_message(version, &again));
        assert!(matches!(again, Ok(ClientMessage::Request(_, it)) if it.role() == request.role()));
    }
    _ = (wire::decode::<NodeMessage>(version, body), wire::decode::<Error>(version, body));
}

/// Every kind of frame, and its body alone, which can grow without a length to put right.
pub fn frame_seeds() -> Vec<Vec<u8>> {
    let frames = ["request", "reply", "failure"].map(recorded).concat();
    let bodies = read_lane(&frames.concat()).expect("the recorded frames are sound");
    let bodies = bodies.into_iter().map(|(_, body)| body.to_vec()).collect();
    let golden = |name| hex_lines(include_str!("../wire/tests/golden-v1.hex"), name);
    [frames, bodies, golden("request"), golden("read"), recorded("hello"), recorded("welcome")]
        .concat()
}

pub(super) fn read_lane(bytes: &[u8]) -> Result<Vec<(Header, Bytes)>> {
    let (mut reader, mut frames) = (FrameReader::new(bytes), Vec::new());
    while let Some(frame) = reader.small().now_or_never().expect("a slice never waits")? {
        frames.push(frame);
    }
    Ok(frames)
}

/// What protocol version 1 put on the wire under `name`.
pub(super) fn recorded(name: &str) -> Vec<Vec<u8>> {
    hex_lines(include_str!("tests/recorded-v1.hex"), name)
}

/// The bytes on each line of `file` that starts with `name`.
pub(crate) fn hex_lines(file: &str, name: &str) -> Vec<Vec<u8>> {
    let byte = |hex: &str, at| u8::from_str_radix(&hex[at..at + 2], 16).expect("two hex digits");
    let lines = file.lines().filter_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
    lines.map(|hex| (0..hex.len()).step_by(2).map(|at| byte(hex, at)).collect()).collect()
}
