//! The kernels in plain Rust, for any processor, and as the measure of the others.

use super::lanes::{LOOK_UPS, Lanes, add_look_ups, fold, kernel_set};
use super::{ByteBlock, Kernels, Row};

kernel_set!("portable", f32, f32, dot_bytes, look_up);

impl Lanes for f32 {
    const WIDTH: usize = 1;

    #[inline(always)]
    unsafe fn splat(number: f32) -> Self {
        number
    }

    #[inline(always)]
    unsafe fn add(self, other: Self) -> Self {
        self + other
    }

    #[inline(always)]
    unsafe fn sub(self, other: Self) -> Self {
        self - other
    }

    #[inline(always)]
    unsafe fn mul(self, other: Self) -> Self {
        self * other
    }

    #[inline(always)]
    unsafe fn min(self, other: Self) -> Self {
        f32::min(self, other)
    }
}

fn dot_bytes(a: &[ByteBlock], b: &[ByteBlock]) -> i32 {
    let pairs = a.as_flattened().iter().zip(b.as_flattened());
    pairs.map(|(a, b)| i32::from(a.cast_signed()) * i32::from(b.cast_signed())).sum()
}

pub(super) fn look_up(table: &[Row], code: &[u8]) -> f32 {
    let ((table, table_rest), (code, code_rest)) =
        (table.as_chunks::<LOOK_UPS>(), code.as_chunks::<LOOK_UPS>());
    let mut sums = [0.0; LOOK_UPS];
    for (rows, bytes) in table.iter().zip(code) {
        add_look_ups(&mut sums, rows, bytes);
    }
    add_look_ups(&mut sums, table_rest, code_rest);
    fold(sums)
}
