//! Finds the addresses of host names, through a name service that may be slow or down.
//!
//! A lookup runs in a task of its own, so it finishes whether or not anyone still waits for it, and
//! a name has one at a time. The last addresses that a name had stand in until it has new ones.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use crate::{Error, Result};

/// How long a caller waits for a lookup when there are earlier addresses to use.
const WAIT_WITH_FALLBACK: Duration = Duration::from_millis(250);
/// How long it waits for a name's first lookup. A resolver gives a dead name server 5 s.
const FIRST_WAIT: Duration = Duration::from_secs(12);
/// How long it waits for a name that has only ever failed.
const WAIT_AFTER_FAILURE: Duration = Duration::from_millis(2_500);
/// A lookup that takes longer than this is logged.
const SLOW: Duration = Duration::from_secs(2);
/// The least time between two warnings about one name.
const WARNING_INTERVAL: Duration = Duration::from_secs(60);
/// Addresses of one host name that are tried.
const MOST_ADDRESSES: usize = 8;
/// Past this many names, the one that was asked for longest ago is forgotten.
const MOST_NAMES: usize = 4096;

type Lookup = dyn Fn(Arc<str>) -> BoxFuture<'static, io::Result<Vec<SocketAddr>>> + Send + Sync;

pub(crate) struct Resolver {
    lookup: Box<Lookup>,
    names: Mutex<HashMap<Arc<str>, Entry>>,
}

/// What is known of a name, and when it was last asked for.
type Entry = (watch::Sender<Name>, Instant);

/// Where a `host:port` leads.
#[derive(Debug, PartialEq)]
pub(crate) struct Resolved {
    /// At least one, with those of IPv4 first.
    pub(crate) addrs: Vec<SocketAddr>,
    /// Whether they are from an earlier lookup, because the latest has failed or is still running.
    pub(crate) stale: bool,
}

#[derive(Default)]
struct Name {
    /// What the last successful lookup found.
    addrs: Vec<SocketAddr>,
    /// Why the last lookup found nothing.
    failure: Option<Error>,
    running: bool,
    warned_at: Option<Instant>,
}

impl Resolver {
    /// Asks the operating system.
    pub(crate) fn system() -> Self {
        Self::new(|addr| {
            Box::pin(async move { Ok(tokio::net::lookup_host(&*addr).await?.collect()) })
        })
    }

    pub(crate) fn new(
        lookup: impl Fn(Arc<str>) -> BoxFuture<'static, io::Result<Vec<SocketAddr>>>
        + Send
        + Sync
        + 'static,
    ) -> Self {
        Self { lookup: Box::new(lookup), names: Mutex::default() }
    }

    /// Looks `addr` up, in bounded time. Dropping the future does not stop the lookup.
    pub(crate) async fn resolve(&self, addr: &str) -> Result<Resolved> {
        if let Ok(literal) = addr.parse() {
            return Ok(Resolved { addrs: vec![literal], stale: false });
        }
        let (addr, name) = self.entry(addr);
        if name.send_if_modified(|name| !std::mem::replace(&mut name.running, true)) {
            let lookup = (self.lookup)(Arc::clone(&addr));
            tokio::spawn(Running { addr: Arc::clone(&addr), name: name.clone() }.finish(lookup));
        }
        let wait = name.borrow().wait();
        let mut changes = name.subscribe();
        let finished = timeout(wait, changes.wait_for(|name| !name.running)).await.is_ok();
        let known = name.borrow();
        if !known.addrs.is_empty() {
            let stale = !finished || known.failure.is_some();
            return Ok(Resolved { addrs: known.addrs.clone(), stale });
        }
        if let Some(failure) = &known.failure {
            return Err(failure.clone());
        }
        drop(known);
        let failure = cannot_look_up(&addr, "the name service has not answered");
        name.send_modify(|name| name.fail(failure.clone()));
        Err(failure)
    }

    fn entry(&self, addr: &str) -> (Arc<str>, watch::Sender<Name>) {
        let (mut names, addr, now) = (self.names.lock(), Arc::from(addr), Instant::now());
        if names.len() >= MOST_NAMES && !names.contains_key(&addr) {
            let oldest = names.values().map(|(_, asked)| *asked).min();
            names.retain(|_, (_, asked)| Some(*asked) != oldest);
        }
        let (name, asked) =
            names.entry(Arc::clone(&addr)).or_insert_with(|| (Default::default(), now));
        *asked = now;
        (addr, name.clone())
    }
}

impl Name {
    fn wait(&self) -> Duration {
        match (self.addrs.is_empty(), &self.failure) {
            (false, _) => WAIT_WITH_FALLBACK,
            (true, None) => FIRST_WAIT,
            (true, Some(_)) => WAIT_AFTER_FAILURE,
        }
    }

    fn fail(&mut self, error: Error) {
        if self.warning_is_due() {
            tracing::warn!(%error, last_known = ?self.addrs, "a name lookup has failed");
        }
        self.failure = Some(error);
    }

    fn warning_is_due(&mut self) -> bool {
        let due = self.warned_at.is_none_or(|warned| warned.elapsed() >= WARNING_INTERVAL);
        if due {
            self.warned_at = Some(Instant::now());
        }
        due
    }
}

/// A name's one lookup. However its task ends, the next lookup may then start.
struct Running {
    addr: Arc<str>,
    name: watch::Sender<Name>,
}

impl Running {
    async fn finish(self, lookup: impl Future<Output = io::Result<Vec<SocketAddr>>>) {
        let (addr, started) = (&self.addr, Instant::now());
        let outcome = lookup.await;
        self.name.send_modify(|name| match outcome {
            Ok(addrs) if addrs.is_empty() => name.fail(cannot_look_up(addr, "it has no address")),
            Ok(mut addrs) => {
                addrs.truncate(MOST_ADDRESSES);
                addrs.sort_by_key(SocketAddr::is_ipv6);
                (name.addrs, name.failure) = (addrs, None);
                let took = started.elapsed();
                if took > SLOW && name.warning_is_due() {
                    tracing::warn!(%addr, ?took, "a name lookup was slow; check the name servers");
                }
            }
            Err(cause) if cause.kind() == io::ErrorKind::InvalidInput => {
                name.failure = Some(not_an_address(addr));
            }
            Err(cause) => name.fail(cannot_look_up(addr, cause)),
        });
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.name.send_modify(|name| name.running = false);
    }
}

fn cannot_look_up(addr: &str, why: impl std::fmt::Display) -> Error {
    Error::unavailable(format!("cannot look up {addr:?}: {why}"))
}

pub(crate) fn not_an_address(addr: &str) -> Error {
    Error::invalid(format!(
        "{addr:?} is not an address; write a host and a port, as in 127.0.0.1:7433"
    ))
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::Ordering::SeqCst;

    use futures_util::future::join_all;
    use tokio::time::sleep;

    use super::*;
    use crate::net::tests::mock::NameService;

    const SECOND: Duration = Duration::from_secs(1);

    fn port(port: u16, stale: bool) -> Result<Resolved> {
        Ok(Resolved { addrs: vec![([127, 0, 0, 1], port).into()], stale })
    }

    #[tokio::test(start_paused = true)]
    async fn callers_share_one_lookup_which_outlasts_them() {
        let names = Arc::new(NameService::default());
        names.point("db:1", "127.0.0.1:7");
        names.set_delay(20 * SECOND);
        let resolver = names.resolver();
        for outcome in join_all([(); 3].map(|()| resolver.resolve("db:1"))).await {
            assert!(outcome.unwrap_err().message().contains("has not answered"));
        }
        assert!(resolver.resolve("db:1").await.is_err());
        sleep(10 * SECOND).await;
        assert_eq!(names.lookups.load(SeqCst), 1);
        assert_eq!(resolver.resolve("db:1").await, port(7, true));
    }

    #[tokio::test(start_paused = true)]
    async fn the_last_address_stands_in_while_lookups_fail_which_is_logged_once_a_minute() {
        let names = Arc::new(NameService::default());
        let resolver = names.resolver();
        names.point("db:1", "127.0.0.1:7");
        assert_eq!(resolver.resolve("db:1").await, port(7, false));
        names.forget("db:1");
        let mut warnings = Vec::new();
        for _ in 0..150 {
            assert_eq!(resolver.resolve("db:1").await, port(7, true));
            warnings.extend(resolver.entry("db:1").1.borrow().warned_at);
            sleep(SECOND).await;
        }
        warnings.dedup();
        assert_eq!(warnings.len(), 3);
        names.point("db:1", "127.0.0.1:8");
        assert_eq!(resolver.resolve("db:1").await, port(8, false));
    }
}
