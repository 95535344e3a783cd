//! The memory of requests: reserved from the node's one [`Budget`] before it is used.
//!
//! Whoever admits a request opens an account for it, and runs it under a [`Reservation`]. Code at any
//! depth then calls [`charge`] before it allocates in proportion to what a caller sent or stored.
//! A refusal never waits. Outside a request, as in a client, nothing is counted or refused.

mod account;
mod budget;
mod buffer;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use tokio::task::futures::TaskLocalFuture;

use self::account::Account;
pub use self::budget::{Budget, Grant, Pool, REQUEST_OVERHEAD};
pub use self::buffer::Buffer;
use crate::Result;

/// What the allocator adds to a small allocation, at most.
pub const ALLOCATION_OVERHEAD: usize = 32;

tokio::task_local! {
    static CURRENT: Reservation;
}

/// A part of one request's memory, which is given back when its last clone is dropped.
#[derive(Clone, Default)]
pub struct Reservation(Option<Arc<Part>>);

struct Part {
    account: Arc<Account>,
    bytes: AtomicUsize,
    /// Whether the request ends with it.
    is_first: bool,
}

/// A request's account, which holds none of its memory.
#[derive(Clone, Default)]
pub struct Payer(Option<Arc<Account>>);

impl Drop for Part {
    fn drop(&mut self) {
        let bytes = *self.bytes.get_mut();
        if bytes > 0 || self.is_first {
            self.account.shrink(bytes, self.is_first);
        }
    }
}

impl Reservation {
    /// Opens a request's account. `used` bytes of `grant` are taken, and it keeps the rest in hand.
    pub fn open(grant: Grant, used: usize) -> Self {
        let account = Arc::new(Account::new(grant, used));
        Self(Some(Arc::new(Part { account, bytes: used.into(), is_first: true })))
    }

    /// Adds `bytes`.
    ///
    /// # Errors
    /// `Overloaded` if other requests leave no room, and `Invalid` if no request may have so much.
    pub fn grow(&self, bytes: usize) -> Result<()> {
        let Some(part) = &self.0 else { return Ok(()) };
        part.account.grow(bytes)?;
        part.bytes.fetch_add(bytes, Relaxed);
        Ok(())
    }

    /// Grows to `bytes`, unless it has as many.
    pub fn grow_to(&self, bytes: usize) -> Result<()> {
        match self.0.as_ref().map_or(0, |part| bytes.saturating_sub(part.bytes.load(Relaxed))) {
            0 => Ok(()),
            more => self.grow(more),
        }
    }

    /// Gives back all but `bytes`.
    pub fn shrink_to(&self, bytes: usize) {
        if let Some(part) = &self.0 {
            part.account.shrink(part.bytes.fetch_min(bytes, Relaxed).saturating_sub(bytes), false);
        }
    }

    /// The account that it is part of.
    pub fn payer(&self) -> Payer {
        Payer(self.0.as_ref().map(|part| Arc::clone(&part.account)))
    }

    /// Runs `work`, whose charges are added to this.
    pub fn cover<F: Future>(self, work: F) -> TaskLocalFuture<Self, F> {
        CURRENT.scope(self, work)
    }

    /// Like [`cover`](Self::cover), for work that does not wait.
    pub fn cover_sync<T>(self, work: impl FnOnce() -> T) -> T {
        CURRENT.sync_scope(self, work)
    }

    /// Ties this to `bytes`, so that it lasts until the last slice of them is dropped.
    pub fn attach(self, bytes: impl AsRef<[u8]> + Into<Bytes> + Send + 'static) -> Bytes {
        struct Attached<T> {
            bytes: T,
            _reservation: Reservation,
        }

        impl<T: AsRef<[u8]>> AsRef<[u8]> for Attached<T> {
            fn as_ref(&self) -> &[u8] {
                self.bytes.as_ref()
            }
        }

        match self.0 {
            Some(_) => Bytes::from_owner(Attached { bytes, _reservation: self }),
            None => bytes.into(),
        }
    }
}

impl Payer {
    /// A new part of the request's memory, as yet empty.
    pub fn part(self) -> Reservation {
        let part = |account| Arc::new(Part { account, bytes: 0.into(), is_first: false });
        Reservation(self.0.map(part))
    }

    /// A new part of `bytes`.
    pub fn reserve(self, bytes: usize) -> Result<Reservation> {
        let part = self.part();
        part.grow(bytes).map(|()| part)
    }
}

fn with_part<T>(otherwise: T, act: impl FnOnce(&Part) -> T) -> T {
    CURRENT.try_with(|current| current.0.as_deref().map(act)).ok().flatten().unwrap_or(otherwise)
}

/// Whether this runs inside a request that has an account.
pub fn is_counted() -> bool {
    with_part(false, |_| true)
}

/// The reservation that covers the caller.
pub fn current() -> Reservation {
    CURRENT.try_with(Reservation::clone).unwrap_or_default()
}

/// The account of the caller's request.
pub fn payer() -> Payer {
    CURRENT.try_with(Reservation::payer).unwrap_or_default()
}

/// Adds `bytes` to the reservation that covers the caller, with the errors of [`Reservation::grow`].
#[inline]
pub fn charge(bytes: usize) -> Result<()> {
    CURRENT.try_with(|current| current.grow(bytes)).unwrap_or(Ok(()))
}

/// Counts `bytes` that are in use already, whether or not there is room for them.
pub fn note(bytes: usize) {
    with_part((), |part| {
        part.account.force(bytes);
        part.bytes.fetch_add(bytes, Relaxed);
    });
}

/// Reserves `bytes` for the caller's request until the result is dropped.
pub fn reserve(bytes: usize) -> Result<Reservation> {
    payer().reserve(bytes)
}

/// Runs `work`, and then gives back what it was charged.
pub fn scoped<F: Future>(work: F) -> TaskLocalFuture<Reservation, F> {
    payer().part().cover(work)
}

/// Takes room now for what the request is likely to be charged later, so that it is refused before it
/// has done any work. It is sure to need `least` bytes, and is `Invalid` if it can never have them.
pub fn expect(least: usize, likely: usize) -> Result<()> {
    with_part(Ok(()), |part| part.account.expect(least, likely))
}
