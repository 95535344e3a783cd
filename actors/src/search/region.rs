//! Large zeroed arrays, mapped straight from the system.
//!
//! Pages cost no memory until they are written, so an array can have room to grow for free. Large
//! arrays ask for huge pages, because a graph walk touches a new page at nearly every step.

#![expect(unsafe_code, reason = "views an anonymous mapping as an array")]

use std::cell::UnsafeCell;
use std::marker::PhantomData;
use std::ops::Deref;
use std::sync::atomic::{AtomicU16, AtomicU32};

use clewdb_protocol::{Error, Result};
use memmap2::{MmapMut, MmapRaw};

/// A type for which zero bytes are a value, and that needs no drop.
///
/// # Safety
///
/// Both must be true, and its alignment must not exceed a page.
pub(super) unsafe trait Zeroed {}

// SAFETY: a plain integer.
unsafe impl Zeroed for AtomicU16 {}
// SAFETY: a plain integer.
unsafe impl Zeroed for AtomicU32 {}
// SAFETY: a plain integer.
unsafe impl Zeroed for UnsafeCell<u8> {}

pub(super) struct Region<T> {
    map: MmapRaw,
    len: usize,
    items: PhantomData<T>,
}

impl<T: Zeroed> Region<T> {
    pub(super) fn zeroed(len: usize) -> Result<Self> {
        let bytes = len.saturating_mul(size_of::<T>()).max(1);
        let map = MmapMut::map_anon(bytes).map_err(|cause| {
            Error::overloaded(format!(
                "cannot get {bytes} bytes for a vector index: {cause}; add memory or nodes"
            ))
        })?;
        // Without huge pages the array is only slower.
        #[cfg(target_os = "linux")]
        if bytes >= 4 << 20 {
            _ = map.advise(memmap2::Advice::HugePage);
        }
        Ok(Self { map: map.into(), len, items: PhantomData })
    }
}

impl<T: Zeroed> Deref for Region<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: the mapping is page-aligned, holds `len` items that began as zeros, and lives as
        // long as `self`.
        unsafe { std::slice::from_raw_parts(self.map.as_mut_ptr().cast(), self.len) }
    }
}
