//! Tunes the C library's allocator for `serve`, so that memory which is freed stops counting.
//!
//! By default glibc has eight arenas for each core, and serves blocks of up to 32 MiB from them. What
//! one arena has free is of no use to the others, so their peaks add up to many times the budget.

/// Call it before the process has threads.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[expect(unsafe_code, reason = "mallopt has no safe binding")]
pub(super) fn tune() {
    /// An arena may keep a fifth of this that the budgets do not see.
    const BYTES_PER_ARENA: usize = 512 << 20;
    /// Larger blocks come from the system, and go back to it when they are freed.
    const LARGE_BYTES: usize = 2 << 20;

    let cores = std::thread::available_parallelism().map_or(1, std::num::NonZero::get);
    let arenas = (crate::config::Available::detect().bytes / BYTES_PER_ARENA).clamp(1, 2 * cores);
    let settings = [
        (libc::M_ARENA_MAX, arenas),
        (libc::M_MMAP_THRESHOLD, LARGE_BYTES),
        (libc::M_TRIM_THRESHOLD, 4 * LARGE_BYTES),
    ];
    for (name, value) in settings {
        // SAFETY: it takes two integers, and no other thread is allocating.
        unsafe { libc::mallopt(name, value.try_into().unwrap_or(i32::MAX)) };
    }
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
pub(super) fn tune() {}
