//! Bytes that are written a piece at a time, and reserve their memory as they grow.

use std::io;
use std::ops::Deref;

use bytes::Bytes;
use serde::Serialize;

use super::{ALLOCATION_OVERHEAD, Reservation};
use crate::{Error, Result};

/// A growing list of bytes. Past [`FREE_BYTES`](Self::FREE_BYTES) it is counted for the request that
/// fills it, for as long as the bytes last.
#[derive(Default)]
pub struct Buffer {
    bytes: Vec<u8>,
    reservation: Option<Reservation>,
    /// Why a write failed. `io::Error` cannot carry it through a serializer.
    refusal: Option<Error>,
}

impl Buffer {
    /// A request has few buffers at a time, so those up to this size are not counted.
    pub const FREE_BYTES: usize = 64 << 10;

    /// With room for exactly `bytes`.
    pub fn with_capacity(bytes: usize) -> Result<Self> {
        let mut buffer = Self::default();
        buffer.set_capacity(bytes).map(|()| buffer)
    }

    #[inline]
    pub fn push(&mut self, bytes: &[u8]) -> Result<()> {
        if self.bytes.capacity() - self.bytes.len() < bytes.len() {
            self.make_room(bytes.len())?;
        }
        self.bytes.extend_from_slice(bytes);
        Ok(())
    }

    /// Appends `value` as JSON.
    pub fn push_json(&mut self, value: &(impl Serialize + ?Sized)) -> Result<()> {
        serde_json::to_writer(&mut *self, value).map_err(|cause| {
            self.refusal().unwrap_or_else(|| Error::invalid(format!("cannot write JSON: {cause}")))
        })
    }

    pub fn truncate(&mut self, length: usize) {
        self.bytes.truncate(length);
    }

    /// Why its last use as a writer failed.
    pub fn refusal(&mut self) -> Option<Error> {
        self.refusal.take()
    }

    pub fn into_bytes(mut self) -> Bytes {
        let Some(reservation) = self.reservation else { return self.bytes.into() };
        self.bytes.shrink_to_fit();
        reservation.shrink_to(self.bytes.capacity());
        reservation.attach(self.bytes)
    }

    /// Like [`into_bytes`](Self::into_bytes), for one of many: a small one is charged too.
    pub fn keep(mut self) -> Result<Bytes> {
        if self.reservation.is_none() {
            self.bytes.shrink_to_fit();
            super::charge(self.bytes.len() + ALLOCATION_OVERHEAD)?;
        }
        Ok(self.into_bytes())
    }

    #[inline(never)]
    fn make_room(&mut self, more: usize) -> Result<()> {
        let capacity = self.bytes.capacity();
        let step = if capacity < 1 << 20 { capacity.max(64) } else { capacity / 4 };
        self.set_capacity((capacity + step).max(self.bytes.len() + more))
    }

    fn set_capacity(&mut self, bytes: usize) -> Result<()> {
        if bytes > Self::FREE_BYTES {
            self.reservation.get_or_insert_with(|| super::payer().part()).grow_to(bytes)?;
        }
        self.bytes.reserve_exact(bytes - self.bytes.len());
        Ok(())
    }
}

impl Deref for Buffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

impl io::Write for Buffer {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_all(bytes).map(|()| bytes.len())
    }

    #[inline]
    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.push(bytes).map_err(|refusal| {
            self.refusal = Some(refusal);
            io::ErrorKind::OutOfMemory.into()
        })
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
