//! Asking for memory ahead of its use. A miss takes as long as hundreds of instructions, but many
//! can be waited for at once.

#![expect(unsafe_code, reason = "prefetch instructions")]

const LINE: usize = 64;

/// Asks for the cache line at `address`, which need not be valid.
#[inline(always)]
pub(crate) fn prefetch_line<T>(address: *const T) {
    // SAFETY: every such processor has the instruction. It cannot fault, and changes nothing.
    unsafe {
        cfg_select! {
            target_arch = "x86_64" => {
                // The second level of cache can wait for twice as many lines as the first.
                use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
                _mm_prefetch::<_MM_HINT_T1>(address.cast());
            }
            target_arch = "aarch64" => {
                std::arch::asm!(
                    "prfm pldl2keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags)
                );
            }
            _ => { _ = address; }
        }
    }
}

/// Asks for the cache lines that hold `items`, or for the first few kilobytes of them. The
/// processor notices a longer read by itself.
#[inline(always)]
pub(crate) fn prefetch<T>(items: &[T]) {
    const MOST_BYTES: usize = 5 << 10;
    let start = items.as_ptr().cast::<u8>();
    let end = start.wrapping_add(size_of_val(items).min(MOST_BYTES));
    let mut line = start.map_addr(|address| address & !(LINE - 1));
    while line < end {
        prefetch_line(line);
        line = line.wrapping_add(LINE);
    }
}
