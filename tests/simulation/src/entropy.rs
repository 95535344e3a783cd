//! Makes every random choice in the process follow from the seed.
//!
//! `rand`, the standard hash maps and tokio's `select!` all take their seeds from the C library's
//! `getrandom`. This program defines that function itself, so the nodes need no seam for chance.

use std::ffi::{c_uint, c_void};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use xxhash_rust::xxh3::xxh3_64_with_seed;

static SEED: AtomicU64 = AtomicU64::new(0);
static DRAWN: AtomicU64 = AtomicU64::new(0);

/// Call this first, on a thread that has yet to make a random choice or a hash map.
pub fn seed(seed: u64) {
    SEED.store(seed, Relaxed);
    DRAWN.store(0, Relaxed);
}

/// A seed that differs from call to call. It comes from the time, since chance here is fixed.
pub fn fresh_seed() -> u64 {
    let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
    xxh3_64_with_seed(&now.as_nanos().to_le_bytes(), 0) >> 24
}

/// # Safety
/// `buffer` must be valid for writes of `length` bytes.
#[expect(unsafe_code, reason = "it stands in for a function of the C library")]
#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(buffer: *mut c_void, length: usize, _flags: c_uint) -> isize {
    for offset in 0..length {
        let byte =
            xxh3_64_with_seed(&DRAWN.fetch_add(1, Relaxed).to_le_bytes(), SEED.load(Relaxed));
        // SAFETY: the caller has promised `length` bytes.
        unsafe { buffer.cast::<u8>().add(offset).write(byte as u8) };
    }
    length as isize
}
