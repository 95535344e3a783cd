//! How a connection ends: early if the other side has stopped reading, so that its reply is freed,
//! and late if it is still writing, so that it gets to read why it was refused.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep, sleep};

/// How long a body may make no progress, in either direction.
pub const STALL_LIMIT: Duration = Duration::from_secs(10);
/// A closing connection discards what still arrives, until it has been quiet for this long or the
/// stall limit has passed. Closing on unread bytes would reset it.
const LINGER: Duration = Duration::from_millis(250);

/// What a connection and its stream tell each other.
#[derive(Default)]
pub(super) struct Signs {
    /// The last write was blocked.
    pub(super) unsent: AtomicBool,
    /// The last request was refused, perhaps before all its body had come. Its sender may be held up or
    /// be repeating lost packets, so silence does not show that it has finished.
    pub(super) body_refused: AtomicBool,
}

pub(super) struct Watched {
    stream: TcpStream,
    /// Runs while a write is blocked.
    blocked: Option<Pin<Box<Sleep>>>,
    signs: Arc<Signs>,
    /// Runs once this side has closed, with the latest time to which it may be put off.
    lingering: Option<(Pin<Box<Sleep>>, Instant)>,
}

impl Watched {
    pub(super) fn new(stream: TcpStream, signs: Arc<Signs>) -> Self {
        Self { stream, blocked: None, signs, lingering: None }
    }

    fn watch(
        &mut self,
        cx: &mut Context<'_>,
        write: Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        self.signs.unsent.store(write.is_pending(), Relaxed);
        if write.is_ready() {
            self.blocked = None;
            return write;
        }
        ready!(self.blocked.get_or_insert_with(|| Box::pin(sleep(STALL_LIMIT))).as_mut().poll(cx));
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }
}

impl AsyncRead for Watched {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Watched {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[io::IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let write = Pin::new(&mut self.stream).poll_write_vectored(cx, parts);
        self.watch(cx, write)
    }

    // Otherwise hyper would copy each reply, and the copy would be outside the budget.
    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self { stream, lingering, signs, .. } = &mut *self;
        let pause = if signs.body_refused.load(Relaxed) { STALL_LIMIT } else { LINGER };
        if lingering.is_none() {
            ready!(Pin::new(&mut *stream).poll_shutdown(cx))?;
        }
        let (quiet, limit) =
            lingering.get_or_insert_with(|| (Box::pin(sleep(pause)), Instant::now() + STALL_LIMIT));
        let mut space = [std::mem::MaybeUninit::uninit(); 32 << 10];
        loop {
            let (mut discarded, now) = (ReadBuf::uninit(&mut space), Instant::now());
            match Pin::new(&mut *stream).poll_read(cx, &mut discarded) {
                Poll::Ready(Ok(())) if !discarded.filled().is_empty() && now < *limit => {
                    quiet.as_mut().reset((now + pause).min(*limit));
                }
                Poll::Ready(_) => return Poll::Ready(Ok(())),
                Poll::Pending => return quiet.as_mut().poll(cx).map(Ok),
            }
        }
    }
}
