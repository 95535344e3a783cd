//! Performs a client's requests: chooses the node, stamps writes, and decides what to repeat.
//!
//! A request is repeated only if it cannot have been applied, or if applying it twice is the same as
//! once. After an attempt that may have been applied, no error but `OutcomeUnknown` is reported.
//!
//! On a ring each attempt at a commit has a stamp of its own, which is its id and is sent once. If
//! the answer is lost, the client asks any node for the outcome.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use super::connection::Connection;
use super::pool::{Pool, Target};
use crate::backoff::Backoff;
use crate::net::link::{CallError, OnSilence};
use crate::peer::{Class, ProtocolVersion};
use crate::request::{
    CollectionRequest, MAX_TIMEOUT, Options, Page, Request, Response, SnapshotId,
};
use crate::version::{HybridTime, Stamp};
use crate::wire::{Header, NodeMessage};
use crate::{Backend, Error, ErrorKind, Result};

/// How long a request is repeated after its first failure, unless the node is only overloaded.
const PATIENCE: Duration = Duration::from_millis(2_500);
const FIRST_PAUSE: Duration = Duration::from_millis(4);
const LONGEST_PAUSE: Duration = Duration::from_millis(400);

pub(super) struct Remote {
    pool: Arc<Pool>,
    snapshots: Mutex<Snapshots>,
    /// Whether a request that a node has no room for is repeated until its deadline.
    waits_for_room: bool,
}

/// The ids that callers hold are the client's own, since those of two connections may collide.
#[derive(Default)]
struct Snapshots {
    last: u64,
    open: HashMap<SnapshotId, (Arc<Connection>, SnapshotId)>,
}

/// One request, over all its attempts.
struct Exchange {
    request: Request,
    options: Options,
    started: Instant,
    deadline: Instant,
    target: Target,
    /// The connection that holds the request's snapshot.
    pinned: Option<Arc<Connection>>,
    /// Why an earlier attempt of a write may have been applied.
    doubt: Option<Error>,
    failing_since: Option<Instant>,
    /// Absent until an attempt has failed. The first repeat does not wait.
    backoff: Option<Backoff>,
}

impl Remote {
    pub(super) fn new(pool: Arc<Pool>, waits_for_room: bool) -> Self {
        Self { pool, snapshots: Mutex::default(), waits_for_room }
    }

    async fn perform(&self, exchange: &mut Exchange) -> Result<Response> {
        exchange.pinned =
            snapshot_of(&mut exchange.request).map(|id| self.resolve(id)).transpose()?;
        loop {
            let error = match self.attempt(exchange).await {
                Ok(response) => return Ok(response),
                Err(error) => error,
            };
            let error = match exchange.options.stamp.take_if(|_| exchange.request.is_commit()) {
                Some(id) if error.kind() == ErrorKind::OutcomeUnknown => {
                    match Box::pin(self.learn_outcome(exchange, id, error)).await? {
                        Some(response) => return Ok(response),
                        None => Error::unavailable("the commit was interrupted, and not applied"),
                    }
                }
                _ => error,
            };
            if error.kind() == ErrorKind::Overloaded && !self.waits_for_room {
                return Err(error);
            }
            let pause = exchange.next_pause(error)?;
            if !pause.is_zero() {
                Box::pin(sleep(pause)).await;
            }
        }
    }

    /// The answer to the commit that was sent as `id`, or `None` if it will never be applied.
    async fn learn_outcome(
        &self,
        commit: &Exchange,
        id: Stamp,
        doubt: Error,
    ) -> Result<Option<Response>> {
        let Some(whole) = commit.request.clone().into_commit() else { return Err(doubt) };
        let request =
            Request::Outcome { id, home: whole.home(), written: whole.written().collect() };
        let mut question = Exchange::new(request, Options { stamp: None, ..commit.options });
        question.deadline = commit.deadline;
        let mut backoff = Backoff::new(FIRST_PAUSE, LONGEST_PAUSE);
        let mut cause = doubt.clone();
        while Instant::now() + FIRST_PAUSE < question.deadline {
            cause = match self.attempt(&mut question).await {
                Ok(Response::Aborted) => return Ok(None),
                Ok(answer) if matches!(commit.request, Request::Atomic(_)) => {
                    return Ok(Some(answer));
                }
                Ok(Response::Committed(_)) => return Ok(Some(Response::Done)),
                Ok(other) => return Err(other.unexpected()),
                Err(cause) => cause,
            };
            if !cause.is_retryable() && cause.kind() != ErrorKind::OutcomeUnknown {
                break;
            }
            sleep_until(question.deadline.min(Instant::now() + backoff.jittered())).await;
        }
        Err(match cause == doubt {
            true => doubt,
            false => Error::outcome_unknown(format!("{doubt} (asking for its outcome: {cause})")),
        })
    }

    async fn attempt(&self, exchange: &mut Exchange) -> Result<Response> {
        let connection = match &exchange.pinned {
            Some(connection) if connection.is_draining() => return Err(snapshot_lost()),
            Some(connection) => Arc::clone(connection),
            None => match self.pool.ready(exchange.target) {
                Some(connection) => connection,
                None => Box::pin(self.reconnect(exchange)).await?,
            },
        };
        let lone = self.pool.is_lone();
        let after = self.prepare_time(exchange, lone, connection.version());
        let movable = !lone && exchange.pinned.is_none() && exchange.target == Target::Any;
        let repeatable = exchange.pinned.is_none() && exchange.is_repeatable();
        let can_ask = exchange.request.is_commit() && exchange.options.stamp.is_some();
        let on_silence = if repeatable || can_ask { OnSilence::GiveUp } else { OnSilence::Wait };
        let Options { consistency, durability, stamp, timeout: _ } = exchange.options;
        let body = connection
            .encode(&Header { consistency, durability, stamp, after }, &exchange.request)?;
        let class = class_of(&exchange.request);
        let error = match connection.ask(class, body, exchange.deadline, on_silence).await {
            Ok(reply) => return self.accept(reply, exchange, after, connection),
            Err(CallError::Failed(error)) => error,
            Err(CallError::Lost(why)) if exchange.request.is_read() => {
                Error::unavailable(format!("{why}; retry later"))
            }
            Err(CallError::Lost(why)) => {
                Error::outcome_unknown(format!("{why}; the request may have been applied"))
            }
        };
        if exchange.pinned.is_some() && error.is_retryable() && connection.is_draining() {
            return Err(snapshot_lost());
        }
        let node_failed =
            matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::OutcomeUnknown);
        // A caller's own short deadline is no reason to move everyone else.
        if movable && node_failed && Instant::now() < exchange.deadline {
            self.pool.avoid(&connection);
        }
        Err(error)
    }

    /// Gives a write the stamp that it needs, if any, and returns the time that goes with the attempt.
    fn prepare_time(
        &self,
        exchange: &mut Exchange,
        lone: bool,
        version: ProtocolVersion,
    ) -> HybridTime {
        if exchange.request.is_read() {
            return self.pool.clock.seen();
        }
        let (mut stamper, stamp) = (self.pool.clock.stamper(), &mut exchange.options.stamp);
        // The clock has forgotten a time far ahead, and the stamp was built on it.
        stamp.take_if(|stamp| stamp.time > stamper.last() && exchange.doubt.is_none());
        let has_id = exchange.request.is_commit() && version >= ProtocolVersion::V2;
        if !lone && stamp.is_none() && (has_id || exchange.request.takes_stamp()) {
            *stamp = stamper.stamp(Instant::now());
        }
        stamper.last()
    }

    /// Learns from the reply to an attempt that carried the time `sent`, and gives its outcome.
    fn accept(
        &self,
        reply: NodeMessage,
        exchange: &Exchange,
        sent: HybridTime,
        connection: Arc<Connection>,
    ) -> Result<Response> {
        match reply {
            NodeMessage::Read { response, time } => {
                self.pool.observe(time, &connection);
                Ok(self.adopt_snapshot(response, connection))
            }
            NodeMessage::Written(response, time) => {
                self.pool.observe(time, &connection);
                let stamp = exchange.options.stamp.filter(|_| !exchange.request.is_commit());
                let version = stamp.map(|stamp| stamp.time).or(time);
                self.pool.clock.stamper().acknowledge(version.unwrap_or_default());
                Ok(response)
            }
            NodeMessage::Topology(topology) => {
                self.pool.learn(topology, exchange.started);
                Err(Error::unavailable("the ring has changed; retry"))
            }
            NodeMessage::TooFarAhead(topology, refusal) => {
                self.pool.learn(topology, exchange.started);
                // The refusal stands if the time is that of a write which this one must follow.
                let last = self.pool.clock.stamper().last();
                let forgotten = last < sent && self.pool.clock.is_credible(last);
                Err(if forgotten { Error::unavailable(refusal.message()) } else { refusal })
            }
        }
    }

    async fn reconnect(&self, exchange: &mut Exchange) -> Result<Arc<Connection>> {
        let started = Instant::now();
        let found = timeout_at(exchange.deadline, self.pool.search(exchange.target)).await;
        let late = || Error::unavailable("no node could be reached before the deadline");
        found.unwrap_or_else(|_| Err(late())).inspect_err(|_| {
            exchange.failing_since.get_or_insert(started);
        })
    }

    /// Replaces the caller's snapshot id by the node's, and gives the connection that holds it.
    fn resolve(&self, id: &mut SnapshotId) -> Result<Arc<Connection>> {
        let held = self.snapshots.lock().open.get(id).cloned();
        let (connection, remote) = held.ok_or_else(snapshot_lost)?;
        *id = remote;
        Ok(connection)
    }

    fn adopt_snapshot(&self, mut response: Response, connection: Arc<Connection>) -> Response {
        if let Response::Snapshot(id) | Response::Page(Page { pinned: Some(id), .. }) =
            &mut response
        {
            let mut snapshots = self.snapshots.lock();
            snapshots.last += 1;
            let own = SnapshotId(snapshots.last);
            snapshots.open.insert(own, (connection, std::mem::replace(id, own)));
        }
        response
    }
}

impl Backend for Remote {
    fn call(&self, request: Request, options: Options) -> BoxFuture<'_, Result<Response>> {
        // The future holds the request once. Past 1 KiB, the C library allocates it far more slowly.
        let mut exchange = Exchange::new(request, options);
        Box::pin(async move { self.perform(&mut exchange).await })
    }

    fn release(&self, snapshot: SnapshotId) {
        let Some((connection, id)) = self.snapshots.lock().open.remove(&snapshot) else { return };
        let request = Request::ReleaseSnapshot(id);
        if let Ok(body) = connection.encode(&Header::default(), &request) {
            connection.notify(Class::Quorum, body);
        }
    }
}

impl Exchange {
    fn new(request: Request, options: Options) -> Self {
        let local = matches!(&request, Request::Admin(request) if request.is_local());
        let started = Instant::now();
        Self {
            request,
            options,
            started,
            deadline: started + options.timeout.min(MAX_TIMEOUT),
            target: if local { Target::Home } else { Target::Any },
            pinned: None,
            doubt: None,
            failing_since: None,
            backoff: None,
        }
    }

    /// Whether applying it twice is the same as applying it once.
    fn is_repeatable(&self) -> bool {
        self.request.is_read()
            || matches!(self.request, Request::Outcome { .. })
            || (self.options.stamp.is_some() && self.request.takes_stamp())
    }

    /// How long to wait before the next attempt, or the error with which the request ends.
    fn next_pause(&mut self, mut error: Error) -> Result<Duration> {
        let now = Instant::now();
        if error.kind() == ErrorKind::OutcomeUnknown {
            if self.request.is_read() {
                error = Error::unavailable(error.message());
            } else {
                self.doubt = Some(error.clone());
            }
        }
        let worth_repeating = match error.kind() {
            ErrorKind::Overloaded => true,
            ErrorKind::OutcomeUnknown if !self.is_repeatable() => false,
            // A snapshot cannot move. The one repeat is for a commit that needed another stamp.
            ErrorKind::Unavailable if self.pinned.is_some() => self.backoff.is_none(),
            ErrorKind::Unavailable | ErrorKind::OutcomeUnknown => {
                now < *self.failing_since.get_or_insert(now) + PATIENCE
            }
            _ => false,
        };
        let pause = self.backoff.as_mut().map_or(Duration::ZERO, Backoff::jittered);
        self.backoff.get_or_insert_with(|| Backoff::new(FIRST_PAUSE, LONGEST_PAUSE));
        if worth_repeating && now + pause + FIRST_PAUSE < self.deadline {
            return Ok(pause);
        }
        Err(match self.doubt.take() {
            Some(doubt) if doubt != error => {
                Error::outcome_unknown(format!("{doubt} (repeating it failed: {error})"))
            }
            _ => error,
        })
    }
}

fn snapshot_of(request: &mut Request) -> Option<&mut SnapshotId> {
    match request {
        Request::Get { snapshot, .. }
        | Request::GetMany { snapshot, .. }
        | Request::Scan { snapshot, .. }
        | Request::GetVersioned { snapshot, .. }
        | Request::GetDocuments { snapshot, .. } => snapshot.as_mut(),
        Request::Atomic(commit) => commit.snapshot.as_mut(),
        Request::Commit { snapshot, .. } | Request::ReleaseSnapshot(snapshot) => Some(snapshot),
        _ => None,
    }
}

fn snapshot_lost() -> Error {
    Error::not_found("the snapshot ended with its connection; start again with a new one")
}

fn class_of(request: &Request) -> Class {
    use CollectionRequest::{Browse, BrowseOrdered, Count, Search, Upsert};
    match request {
        Request::Collection(_, Search(_) | Count(_)) => Class::Search,
        Request::Scan { .. }
        | Request::Collection(_, Browse { .. } | BrowseOrdered { .. } | Upsert(_)) => Class::Bulk,
        _ => Class::Quorum,
    }
}
