//! The decoders of frames and messages, as the fuzzer and the property tests enter them.

use bytes::Bytes;
use futures_util::FutureExt;

use super::frame::{FrameReader, Header};
use super::message::{ClientMessage, Hello, NodeMessage, Welcome};
use crate::request::Request;
use crate::{Error, Result, codec};

/// Puts `bytes` through everything that reads from the network: as a lane, as a stream with one
/// large frame, and as a bare message.
pub fn frames(bytes: &[u8]) {
    let mut stream = FrameReader::new(bytes);
    _ = (stream.preface().now_or_never(), stream.large_header().now_or_never());
    let bodies = read_lane(bytes).unwrap_or_default().into_iter().map(|(_, body)| body);
    for body in bodies.chain([Bytes::copy_from_slice(bytes)]) {
        if let Ok(ClientMessage::<Request>::Request { request, .. }) = codec::decode(&body)
            && request.validate().is_ok()
        {
            let again: Result<Request> = codec::encode(&request).and_then(|it| codec::decode(&it));
            assert_eq!(again.map(|again| again.role()), Ok(request.role()));
        }
        _ = (codec::decode::<NodeMessage>(&body), codec::decode::<Error>(&body));
        _ = (codec::decode::<Hello>(&body), codec::decode::<Result<Welcome>>(&body));
    }
}

/// Every kind of frame, and its body alone, which can grow without a length to put right.
pub fn frame_seeds() -> Vec<Vec<u8>> {
    let frames = ["request", "reply", "failure"].map(recorded).concat();
    let bodies = read_lane(&frames.concat()).expect("the recorded frames are sound");
    let bodies = bodies.into_iter().map(|(_, body)| body.to_vec()).collect();
    [frames, bodies, recorded("hello"), recorded("welcome")].concat()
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
    let byte = |hex: &str, at| u8::from_str_radix(&hex[at..at + 2], 16).expect("two hex digits");
    let lines = include_str!("tests/recorded-v1.hex").lines();
    let lines = lines.filter_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
    lines.map(|hex| (0..hex.len()).step_by(2).map(|at| byte(hex, at)).collect()).collect()
}
