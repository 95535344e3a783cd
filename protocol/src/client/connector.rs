//! The seam at which a test replaces QUIC, and runs the real [`Client`] against a real [`Session`].
//!
//! [`Session`]: crate::net::Session

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use tokio::time::Instant;

use super::connection::Route;
use super::{Client, ToAddrs};
use crate::Result;
use crate::net::Greeting;
pub use crate::net::link::{CallError, OnSilence};

/// Makes a client's connections.
pub trait Connector: Send + Sync + 'static {
    /// Connects to the node at `addr`, or fails with `Unavailable` in bounded time.
    ///
    /// The greeting is that of the node's session. On this channel the client speaks the protocol
    /// version with which that session was opened.
    fn connect(&self, addr: &str) -> BoxFuture<'static, Result<(Box<dyn Channel>, Greeting)>>;
}

/// Carries one connection's messages to a session.
pub trait Channel: Send + Sync + 'static {
    /// Sends a request, and ends by `deadline` with the session's answer or the reason for none.
    fn call(
        &self,
        body: Bytes,
        deadline: Instant,
        on_silence: OnSilence,
    ) -> BoxFuture<'static, Result<Bytes, CallError>>;

    /// Sends a request whose answer is not wanted. It may be lost.
    fn send(&self, body: Bytes);

    /// Whether the node has not been heard for a while. A silent channel may recover.
    fn is_silent(&self) -> bool;

    /// Whether the channel takes no more requests, for good.
    fn is_closed(&self) -> bool;

    /// Ends the connection and every call on it. The client may do so more than once.
    fn close(&self);
}

impl Client {
    /// Like [`connect`](Self::connect), through `connector`. It needs only tokio's time.
    #[doc(hidden)]
    pub async fn over(connector: Arc<dyn Connector>, addrs: impl ToAddrs) -> Result<Self> {
        Self::start(super::addrs::list(&addrs)?, Route::Simulated(connector)).await
    }
}
