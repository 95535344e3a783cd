//! Makes a connection: completes TLS and exchanges greetings, in bounded time.

use std::net::SocketAddr;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use quinn::{Connecting, Connection, ConnectionError};
use tokio::time::{Instant, sleep_until, timeout};

use super::greeting::{self, Caller, Hello, Refusal, WELCOME_BYTES, Welcome};
use crate::{Error, Result};

/// How long an address may stay silent before it counts as unreachable.
pub(crate) const DIAL_TIMEOUT: Duration = Duration::from_millis(2_500);
/// How long a side that has shown itself to be alive may take over the greeting.
pub(super) const GREETING_TIMEOUT: Duration = Duration::from_secs(5);

/// Connects to the node at `addr`, which leads to `targets`. `connect` starts an attempt on one.
///
/// QUIC repeats a first packet ever more slowly. Starting afresh every `renewal` finds a node that
/// comes up meanwhile sooner.
pub(crate) async fn dial(
    addr: &str,
    targets: &[SocketAddr],
    hello: &Hello,
    renewal: Duration,
    mut connect: impl FnMut(SocketAddr) -> Result<Connecting, String>,
) -> Result<(Connection, Welcome)> {
    let deadline = Instant::now() + DIAL_TIMEOUT;
    let unreachable = |why: &str| {
        Error::unavailable(format!(
            "cannot reach a node at {addr}: {why}; check the address, that the node is running, \
             and that UDP gets through"
        ))
    };
    let (mut attempts, mut failure) = (FuturesUnordered::new(), unreachable("it has no address"));
    let mut next_round = Instant::now();
    let connection = loop {
        tokio::select! {
            biased;
            Some(attempt) = attempts.next() => match attempt {
                Ok(connection) => break connection,
                Err(cause) => failure = explain(addr, hello, &cause),
            },
            () = sleep_until(deadline) => return Err(unreachable("nothing answered")),
            () = sleep_until(next_round) => {
                next_round = Instant::now() + renewal;
                for &target in targets {
                    match connect(target) {
                        Ok(attempt) => attempts.push(attempt),
                        Err(why) => failure = unreachable(&why),
                    }
                }
            }
        }
        // One refusal settles it, even if the name's other addresses stay silent.
        if attempts.is_empty() || !failure.is_retryable() {
            return Err(failure);
        }
    };
    match timeout(GREETING_TIMEOUT, greet(&connection, hello)).await {
        Ok(Ok(Ok(welcome))) if hello.versions.contains(&welcome.version.0) => {
            Ok((connection, welcome))
        }
        Ok(Ok(Ok(Welcome { version, .. }))) => Err(Error::unsupported(format!(
            "the node at {addr} chose protocol version {version}, which was not offered"
        ))),
        Ok(Ok(Err(Refusal(refusal)))) => Err(refusal.about(format_args!("refused by {addr}"))),
        Ok(Err(error)) => Err(match connection.close_reason() {
            Some(cause) => explain(addr, hello, &cause),
            None => unreachable(error.message()),
        }),
        Err(_) => Err(unreachable("it did not finish the handshake")),
    }
}

async fn greet(connection: &Connection, hello: &Hello) -> Result<Result<Welcome, Refusal>> {
    let stream = connection.open_bi().await;
    let (mut send, mut receive) = stream.map_err(|cause| Error::unavailable(cause.to_string()))?;
    greeting::send(&mut send, hello).await;
    greeting::read(&mut receive, WELCOME_BYTES).await
}

fn explain(addr: &str, hello: &Hello, cause: &ConnectionError) -> Error {
    let code = match cause {
        ConnectionError::TransportError(error) => u64::from(error.code),
        ConnectionError::ConnectionClosed(close) => u64::from(close.error_code),
        _ => 0,
    };
    // QUIC reports a TLS alert as 0x100 plus its number.
    match (code >> 8, &hello.caller) {
        (1, Caller::Client { .. }) => Error::unauthorized(format!(
            "the node at {addr} does not hold the key that issued this token: the token is for \
             another cluster, or its key has been retired; use one from this cluster"
        )),
        (1, Caller::Node(_)) => Error::unauthorized(format!(
            "the node at {addr} has a different cluster key; copy cluster.key from a node of the \
             cluster and pass it with --cluster-key"
        )),
        _ => Error::unavailable(format!("cannot connect to {addr}: {cause}; retry later")),
    }
}
