//! Frames, and the streams that carry them.
//!
//! A stream is one-way and starts with a byte that says what it carries. A lane stays open and
//! carries small frames; a large frame has a stream to itself.

use std::time::Duration;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::peer::Class;
use crate::request::MAX_TIMEOUT;
use crate::{Error, Result, codec, limits};

pub(super) const HEADER_BYTES: usize = 17;
/// The longest body on a lane.
pub(super) const SMALL_BYTES: usize = 64 << 10;
/// How long a transfer that holds memory may go without progress.
pub(super) const STALL_LIMIT: Duration = Duration::from_secs(10);
/// In the order of their numbers on the wire, which is that of their priority.
pub(super) const CLASSES: [Class; 4] = [Class::Gossip, Class::Quorum, Class::Search, Class::Bulk];
const READ_BYTES: usize = 16 << 10;

/// The first byte of a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Preface {
    pub(super) class: Class,
    pub(super) replies: bool,
    pub(super) large: bool,
}

impl Preface {
    pub(super) fn to_byte(self) -> u8 {
        self.class as u8 | u8::from(self.replies) << 2 | u8::from(self.large) << 3
    }

    pub(super) fn parse(byte: u8) -> Result<Self> {
        if byte >> 4 != 0 {
            return Err(Error::invalid(format!("a stream has the unknown type {byte}")));
        }
        let class = CLASSES[usize::from(byte & 3)];
        Ok(Self { class, replies: byte & 4 != 0, large: byte & 8 != 0 })
    }

    /// Within a class, lanes go before large frames.
    pub(super) fn priority(self) -> i32 {
        -(2 * self.class as i32 + i32::from(self.large))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Request = 0,
    /// A request that gets no reply.
    Notice = 1,
    Reply = 2,
    /// A reply whose body is an [`Error`].
    Failure = 3,
    /// The sender will make no new requests, and asks the same of the receiver.
    Drain = 4,
    /// The sender is draining and waits for no more replies.
    Drained = 5,
    /// The sender is shutting down.
    Stopping = 6,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Header {
    pub(super) kind: Kind,
    pub(super) id: u64,
    /// How long the sender of a request will wait.
    pub(super) timeout: Duration,
    pub(super) length: usize,
}

impl Header {
    pub(super) fn new(kind: Kind, id: u64, body: &[u8]) -> Self {
        Self { kind, id, timeout: Duration::ZERO, length: body.len() }
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        out.put_u32_le(u32::try_from(self.length).unwrap_or(u32::MAX));
        out.put_u8(self.kind as u8);
        out.put_u64_le(self.id);
        out.put_u32_le(self.timeout.min(MAX_TIMEOUT).as_millis() as u32);
    }

    fn parse(bytes: &[u8; HEADER_BYTES]) -> Result<Self> {
        use Kind::{Drain, Drained, Failure, Notice, Reply, Request, Stopping};
        let mut bytes = &bytes[..];
        let (length, kind) = (bytes.get_u32_le() as usize, bytes.get_u8());
        let kind = *[Request, Notice, Reply, Failure, Drain, Drained, Stopping]
            .get(usize::from(kind))
            .ok_or_else(|| Error::invalid(format!("a frame has the unknown kind {kind}")))?;
        let id = bytes.get_u64_le();
        let timeout = Duration::from_millis(bytes.get_u32_le().into()).min(MAX_TIMEOUT);
        Ok(Self { kind, id, timeout, length })
    }
}

pub(super) fn check_length(length: usize) -> Result<()> {
    limits::check_bytes("the message", length, codec::MESSAGE_BYTES)
}

/// Splits a stream into frames. `None` means that it ended or broke, and an error that the other
/// side does not speak this protocol.
pub(super) struct FrameReader<R> {
    stream: R,
    buffer: BytesMut,
}

impl<R: AsyncRead + Unpin> FrameReader<R> {
    pub(super) fn new(stream: R) -> Self {
        Self { stream, buffer: BytesMut::new() }
    }

    pub(super) async fn preface(&mut self) -> Result<Option<Preface>> {
        self.stream.read_u8().await.ok().map(Preface::parse).transpose()
    }

    /// The next frame of a lane. Cancelling it loses nothing.
    pub(super) async fn small(&mut self) -> Result<Option<(Header, Bytes)>> {
        loop {
            let mut wanted = HEADER_BYTES;
            if let Some(header) = self.buffer.first_chunk().map(Header::parse).transpose()? {
                limits::check_bytes("a frame on a lane", header.length, SMALL_BYTES)?;
                wanted += header.length;
                if self.buffer.len() >= wanted {
                    self.buffer.advance(HEADER_BYTES);
                    return Ok(Some((header, self.buffer.split_to(header.length).freeze())));
                }
            }
            if self.buffer.capacity() < wanted.max(READ_BYTES / 4) {
                self.buffer.reserve(wanted.max(READ_BYTES));
            }
            if !matches!(self.stream.read_buf(&mut self.buffer).await, Ok(1..)) {
                return Ok(None);
            }
        }
    }

    /// The header of a large frame, so that it can be refused before its body has any memory.
    pub(super) async fn large_header(&mut self) -> Result<Option<Header>> {
        let mut bytes = [0; HEADER_BYTES];
        self.stream.read_exact(&mut bytes).await.ok().map(|_| Header::parse(&bytes)).transpose()
    }

    /// The body of a large frame whose length has been checked.
    pub(super) async fn large_body(self, length: usize) -> Option<Bytes> {
        let (mut stream, mut body) = (self.stream.take(length as u64), Vec::with_capacity(length));
        while body.len() < length {
            let read = tokio::time::timeout(STALL_LIMIT, stream.read_buf(&mut body)).await;
            if !matches!(read, Ok(Ok(1..))) {
                return None;
            }
        }
        // A stream dropped before its end is seen would be stopped, at the cost of a packet.
        _ = futures_util::FutureExt::now_or_never(stream.get_mut().read_u8());
        Some(body.into())
    }
}
