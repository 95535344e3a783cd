//! The kernels for NEON, which every 64-bit ARM processor has.

use std::arch::aarch64::*;

use super::lanes::{kernel_set, lanes};
use super::{ByteBlock, Kernels, portable};

lanes! {
    float32x4_t, vdupq_n_f32,
    add = vaddq_f32, sub = vsubq_f32, mul = vmulq_f32, min = vminq_f32
}

// NEON cannot gather, so table look-ups are scalar loads into vector sums.
kernel_set!("neon", float32x4_t, float32x4_t, dot_bytes, portable::look_up);

#[target_feature(enable = "neon")]
fn dot_bytes(a: &[ByteBlock], b: &[ByteBlock]) -> i32 {
    let mut sums = vdupq_n_s32(0);
    for (a, b) in a.iter().zip(b) {
        // SAFETY: a block is one register's worth of bytes.
        let (a, b) = unsafe { (vld1q_s8(a.as_ptr().cast()), vld1q_s8(b.as_ptr().cast())) };
        // Without -128, the sum of two products fits 16 bits.
        let pairs = vmlal_high_s8(vmull_s8(vget_low_s8(a), vget_low_s8(b)), a, b);
        sums = vpadalq_s16(sums, pairs);
    }
    vaddvq_s32(sums)
}
