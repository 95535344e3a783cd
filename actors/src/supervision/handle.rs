//! Bounded handles that outlive restarts.
//!
//! ractor's mailboxes are unbounded, so every message first takes a permit for its count and size.
//! A request's permit travels inside its [`Reply`]: it stays taken while the actor holds the request
//! back, and also if the caller has gone away.

use std::sync::Arc;

use clewdb_protocol::{Error, Result};
use parking_lot::Mutex;
use ractor::{ActorRef, MessagingErr};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot, watch};
use tokio::time::{Instant, timeout_at};

use super::shell::Envelope;

/// How much may wait for one actor.
#[derive(Clone, Copy, Debug)]
pub struct Capacity {
    pub messages: u32,
    /// A message larger than this is let in alone.
    pub bytes: u32,
}

impl Capacity {
    /// Room for messages whose size does not matter.
    pub const fn messages(messages: u32) -> Self {
        Self { messages, bytes: 1 << 28 }
    }
}

/// Why a message got no answer.
#[derive(Clone, Debug, thiserror::Error)]
pub enum CallError {
    /// The message was never delivered.
    #[error(transparent)]
    Refused(Error),
    /// The actor had the message, and may have acted on it.
    #[error("{0} restarted before it answered")]
    Interrupted(Arc<str>),
    /// The actor has the message, and may still act on it.
    #[error("{0} did not answer before the deadline")]
    TimedOut(Arc<str>),
}

impl CallError {
    /// The error for a request that changes something.
    pub fn of_write(self) -> Error {
        match self {
            Self::Refused(error) => error,
            _ => Error::outcome_unknown(format!("{self}; the write may have been applied")),
        }
    }

    /// The error for a request that changes nothing.
    pub fn of_read(self) -> Error {
        match self {
            Self::Refused(error) => error,
            _ => Error::unavailable(format!("{self}; retry later")),
        }
    }
}

pub(super) struct Permit {
    _count: OwnedSemaphorePermit,
    _bytes: Option<OwnedSemaphorePermit>,
}

/// The way back to a caller. Dropping it tells the caller [`CallError::Interrupted`].
pub struct Reply<T> {
    answer: oneshot::Sender<T>,
    permit: Permit,
}

impl<T> Reply<T> {
    pub fn send(self, answer: T) {
        drop(self.permit);
        // A caller that has stopped waiting needs no answer.
        _ = self.answer.send(answer);
    }

    /// Whether the caller has stopped waiting.
    pub fn is_abandoned(&self) -> bool {
        self.answer.is_closed()
    }
}

impl<T> std::fmt::Debug for Reply<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Reply")
    }
}

enum Route<M> {
    Pending,
    Open(ActorRef<Envelope<M>>),
    Closed(Error),
}

struct Shared<M> {
    path: Mutex<Arc<str>>,
    route: watch::Sender<Route<M>>,
    capacity: Capacity,
    count: Arc<Semaphore>,
    bytes: Arc<Semaphore>,
}

/// Reaches an actor, whichever incarnation of it is running. Calls wait while it restarts.
pub struct Handle<M>(Arc<Shared<M>>);

impl<M> Clone for Handle<M> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<M: Send + 'static> Handle<M> {
    /// A handle for an actor that is yet to be [added](super::Supervisor::add).
    pub fn new(capacity: Capacity) -> Self {
        Self(Arc::new(Shared {
            path: Mutex::new("an actor".into()),
            route: watch::Sender::new(Route::Pending),
            capacity,
            count: Arc::new(Semaphore::new(capacity.messages as usize)),
            bytes: Arc::new(Semaphore::new(capacity.bytes as usize)),
        }))
    }

    /// Sends a request of about `bytes` bytes, and waits for its answer.
    pub async fn call<T>(
        &self,
        bytes: usize,
        deadline: Instant,
        request: impl FnOnce(Reply<T>) -> M,
    ) -> Result<T, CallError> {
        let permit = self.admit(bytes, deadline).await.map_err(CallError::Refused)?;
        let (answer, answered) = oneshot::channel();
        let envelope = Envelope::Message(request(Reply { answer, permit }), None);
        self.deliver(envelope, deadline).await.map_err(CallError::Refused)?;
        match timeout_at(deadline, answered).await {
            Ok(Ok(answer)) => Ok(answer),
            Ok(Err(_)) => Err(CallError::Interrupted(self.path())),
            Err(_) => Err(CallError::TimedOut(self.path())),
        }
    }

    /// Like [`call`](Self::call), but repeats a request that a restart interrupts. Only for
    /// requests that are safe to apply twice.
    pub async fn call_retrying<T>(
        &self,
        bytes: usize,
        deadline: Instant,
        mut request: impl FnMut(Reply<T>) -> M,
    ) -> Result<T, CallError> {
        // Few enough that a request which crashes the actor cannot escalate by itself.
        const ATTEMPTS: usize = 4;
        let mut outcome = self.call(bytes, deadline, &mut request).await;
        for _ in 1..ATTEMPTS {
            if !matches!(outcome, Err(CallError::Interrupted(_))) {
                break;
            }
            match self.call(bytes, deadline, &mut request).await {
                // The earlier attempt may have been applied, so this refusal is not the outcome.
                Err(CallError::Refused(_)) => break,
                retried => outcome = retried,
            }
        }
        outcome
    }

    /// Queues a message that needs no answer, waiting for room. A crash may lose it.
    pub async fn send(&self, bytes: usize, deadline: Instant, message: M) -> Result<()> {
        let permit = self.admit(bytes, deadline).await?;
        self.deliver(Envelope::Message(message, Some(permit)), deadline).await
    }

    /// Queues a message if the actor is up and has room, and says whether it did.
    pub fn try_send(&self, bytes: usize, message: M) -> bool {
        self.try_admit(bytes)
            .is_some_and(|permit| self.post(Envelope::Message(message, Some(permit))))
    }

    /// The messages and bytes that are accepted and not yet dealt with.
    pub fn queued(&self) -> (u64, u64) {
        let Shared { capacity, count, bytes, .. } = &*self.0;
        let taken = |all: u32, free: &Semaphore| u64::from(all) - free.available_permits() as u64;
        (taken(capacity.messages, count), taken(capacity.bytes, bytes))
    }

    /// Whether the actor has stopped for good, or is about to.
    pub fn is_closed(&self) -> bool {
        self.0.count.is_closed()
    }

    fn path(&self) -> Arc<str> {
        self.0.path.lock().clone()
    }

    fn weight(&self, bytes: usize) -> u32 {
        u32::try_from(bytes).unwrap_or(u32::MAX).min(self.0.capacity.bytes)
    }

    fn try_admit(&self, bytes: usize) -> Option<Permit> {
        let count = Arc::clone(&self.0.count).try_acquire_owned().ok()?;
        let bytes = match self.weight(bytes) {
            0 => None,
            weight => Some(Arc::clone(&self.0.bytes).try_acquire_many_owned(weight).ok()?),
        };
        Some(Permit { _count: count, _bytes: bytes })
    }

    async fn admit(&self, bytes: usize, deadline: Instant) -> Result<Permit> {
        if let Some(permit) = self.try_admit(bytes) {
            return Ok(permit);
        }
        let wait = async {
            let count = Arc::clone(&self.0.count).acquire_owned().await.ok()?;
            let bytes =
                Arc::clone(&self.0.bytes).acquire_many_owned(self.weight(bytes)).await.ok()?;
            Some(Permit { _count: count, _bytes: Some(bytes) })
        };
        match (timeout_at(deadline, wait).await, &*self.0.route.borrow()) {
            (Ok(Some(permit)), _) => Ok(permit),
            (_, Route::Closed(cause)) => Err(cause.clone()),
            _ => Err(Error::overloaded(format!(
                "the queue of {} stayed full until the deadline; slow down and retry",
                self.path()
            ))),
        }
    }

    /// Hands the envelope back if no incarnation takes it.
    fn offer(route: &Route<M>, envelope: Envelope<M>) -> Result<Option<Envelope<M>>> {
        match route {
            Route::Pending => Ok(Some(envelope)),
            Route::Closed(cause) => Err(cause.clone()),
            Route::Open(actor) => match actor.send_message(envelope) {
                Ok(()) => Ok(None),
                Err(MessagingErr::SendErr(envelope)) => Ok(Some(envelope)),
                Err(other) => Err(Error::unavailable(format!("cannot reach an actor: {other}"))),
            },
        }
    }

    fn post(&self, envelope: Envelope<M>) -> bool {
        matches!(Self::offer(&self.0.route.borrow(), envelope), Ok(None))
    }

    async fn deliver(&self, envelope: Envelope<M>, deadline: Instant) -> Result<()> {
        let Some(mut envelope) = Self::offer(&self.0.route.borrow(), envelope)? else {
            return Ok(());
        };
        let mut routes = self.0.route.subscribe();
        loop {
            let offered = Self::offer(&routes.borrow_and_update(), envelope)?;
            let Some(returned) = offered else { return Ok(()) };
            envelope = returned;
            if timeout_at(deadline, routes.changed()).await.is_err() {
                let path = self.path();
                return Err(Error::unavailable(format!("{path} is restarting; retry later")));
            }
        }
    }

    pub(super) fn name(&self, path: Arc<str>) {
        *self.0.path.lock() = path;
    }

    /// Directs messages to a new incarnation, unless the handle is closed.
    pub(super) fn open(&self, actor: ActorRef<Envelope<M>>) {
        self.0.route.send_modify(|route| {
            if !matches!(route, Route::Closed(_)) {
                *route = Route::Open(actor);
            }
        });
    }
}

/// What a supervisor needs of a handle, whatever its message type.
pub(super) trait Mailbox: Send + Sync {
    fn queued(&self) -> (u64, u64);

    /// Refuses all further messages with `cause`.
    fn close(&self, cause: &Error);

    fn inject_panic(&self) -> bool;
}

impl<M: Send + 'static> Mailbox for Handle<M> {
    fn queued(&self) -> (u64, u64) {
        Handle::queued(self)
    }

    fn close(&self, cause: &Error) {
        // The old mailbox is dropped outside the lock: its messages may hold other handles.
        drop(self.0.route.send_replace(Route::Closed(cause.clone())));
        self.0.count.close();
        self.0.bytes.close();
    }

    fn inject_panic(&self) -> bool {
        self.post(Envelope::Panic)
    }
}
