//! The float kernels, written once for registers of any width.
//!
//! They are always inlined, so that they take on the instruction set of the function that calls
//! them. Each is safe to call where the processor has the instructions of its [`Lanes`].

use super::{CENTROIDS, Centroids, Columns, Part, Row, SUBSPACE, StoredFloat};

/// The partial sums that a long sum keeps, whatever the width of the registers.
const PARTIAL_SUMS: usize = 32;
/// The partial sums of a table look-up.
pub(super) const LOOK_UPS: usize = 16;

/// A register of floats. Every method needs the processor to have the register's instructions.
pub(super) trait Lanes: Copy {
    const WIDTH: usize;

    unsafe fn splat(number: f32) -> Self;
    unsafe fn add(self, other: Self) -> Self;
    unsafe fn sub(self, other: Self) -> Self;
    unsafe fn mul(self, other: Self) -> Self;
    unsafe fn min(self, other: Self) -> Self;
}

/// Implements [`Lanes`] with the given intrinsics.
macro_rules! lanes {
    ($register:ty, $splat:path, $($method:ident = $intrinsic:path),+) => {
        impl $crate::search::kernels::lanes::Lanes for $register {
            const WIDTH: usize = size_of::<$register>() / size_of::<f32>();

            #[inline(always)]
            unsafe fn splat(number: f32) -> Self {
                // SAFETY: the caller vouches for the instruction.
                unsafe { $splat(number) }
            }

            $(#[inline(always)]
            unsafe fn $method(self, other: Self) -> Self {
                // SAFETY: the caller vouches for the instruction.
                unsafe { $intrinsic(self, other) }
            })+
        }
    };
}
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
pub(super) use lanes;

/// The register at place `index` of `floats`, which is an array of floats at any alignment.
#[inline(always)]
fn load<V: Lanes, T>(floats: &T, index: usize) -> V {
    assert!((index + 1) * size_of::<V>() <= size_of::<T>());
    // SAFETY: the read is in bounds, and any bits make a register.
    unsafe { std::ptr::from_ref(floats).cast::<V>().add(index).read_unaligned() }
}

#[inline(always)]
fn store<V: Lanes, const N: usize>(floats: &mut [f32; N], index: usize, register: V) {
    assert!((index + 1) * V::WIDTH <= N);
    // SAFETY: the write is in bounds, and any bits make floats.
    unsafe { floats.as_mut_ptr().cast::<V>().add(index).write_unaligned(register) }
}

#[inline(always)]
unsafe fn add_term<V: Lanes, const PRODUCT: bool>(sum: V, a: V, b: V) -> V {
    // SAFETY: the caller vouches for the instructions.
    unsafe { sum.add(if PRODUCT { a.mul(b) } else { a.sub(b).mul(a.sub(b)) }) }
}

/// Adds the upper half of the numbers to the lower, until one is left.
#[inline(always)]
pub(super) fn fold<const N: usize>(mut sums: [f32; N]) -> f32 {
    let mut half = N / 2;
    while half > 0 {
        for lane in 0..half {
            sums[lane] += sums[lane + half];
        }
        half /= 2;
    }
    sums[0]
}

/// `N` is the number of registers that hold [`PARTIAL_SUMS`] floats.
#[inline(always)]
pub(super) unsafe fn sum<V: Lanes, const N: usize, const PRODUCT: bool>(
    a: &[StoredFloat],
    b: &[StoredFloat],
) -> f32 {
    const { assert!(N * V::WIDTH == PARTIAL_SUMS) };
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<PARTIAL_SUMS>(), b.as_chunks::<PARTIAL_SUMS>());
    let mut partial = [0.0; PARTIAL_SUMS];
    // SAFETY: the caller vouches for the instructions.
    unsafe {
        let mut sums = [V::splat(0.0); N];
        for (a, b) in a.iter().zip(b) {
            for (index, sum) in sums.iter_mut().enumerate() {
                *sum = add_term::<V, PRODUCT>(*sum, load(a, index), load(b, index));
            }
        }
        for (index, sum) in sums.into_iter().enumerate() {
            store(&mut partial, index, sum);
        }
        for ((sum, a), b) in partial.iter_mut().zip(a_rest).zip(b_rest) {
            *sum = add_term::<f32, PRODUCT>(*sum, load(a, 0), load(b, 0));
        }
    }
    fold(partial)
}

/// `N` is the number of registers that hold a [`Part`].
#[inline(always)]
pub(super) unsafe fn sum_centroids<V: Lanes, const N: usize, const PRODUCT: bool>(
    books: &[Centroids],
    a: &[u8],
    b: &[u8],
) -> f32 {
    const { assert!(N * V::WIDTH == SUBSPACE) };
    let mut partial = [0.0; SUBSPACE];
    // SAFETY: the caller vouches for the instructions.
    unsafe {
        let mut sums = [V::splat(0.0); N];
        for ((book, &a), &b) in books.iter().zip(a).zip(b) {
            let (a, b) = (&book[usize::from(a)], &book[usize::from(b)]);
            for (index, sum) in sums.iter_mut().enumerate() {
                *sum = add_term::<V, PRODUCT>(*sum, load(a, index), load(b, index));
            }
        }
        for (index, sum) in sums.into_iter().enumerate() {
            store(&mut partial, index, sum);
        }
    }
    fold(partial)
}

#[inline(always)]
pub(super) unsafe fn tabulate<V: Lanes, const PRODUCT: bool>(
    part: &Part,
    columns: &Columns,
    row: &mut Row,
) {
    for index in 0..CENTROIDS / V::WIDTH {
        // SAFETY: the caller vouches for the instructions.
        unsafe {
            let mut sum = V::splat(0.0);
            for (&number, column) in part.iter().zip(columns) {
                sum = add_term::<V, PRODUCT>(sum, V::splat(number), load(column, index));
            }
            store(row, index, sum);
        }
    }
}

#[inline(always)]
pub(super) unsafe fn least<V: Lanes>(row: &Row) -> u8 {
    const STRIDE: usize = 16;
    let mut minima = [0.0; STRIDE];
    for index in 0..STRIDE / V::WIDTH {
        let mut minimum: V = load(&row.as_chunks::<STRIDE>().0[0], index);
        for chunk in &row.as_chunks::<STRIDE>().0[1..] {
            // SAFETY: the caller vouches for the instructions.
            minimum = unsafe { minimum.min(load(chunk, index)) };
        }
        store(&mut minima, index, minimum);
    }
    let minimum = minima.into_iter().fold(f32::INFINITY, f32::min);
    let lane = minima.iter().position(|&other| other == minimum).unwrap_or(0);
    (lane..CENTROIDS).step_by(STRIDE).find(|&place| row[place] == minimum).unwrap_or(0) as u8
}

/// Adds the look-ups of fewer than [`LOOK_UPS`] rows, or of one such group, to `sums`.
#[inline(always)]
pub(super) fn add_look_ups(sums: &mut [f32; LOOK_UPS], table: &[Row], code: &[u8]) {
    for ((sum, row), &byte) in sums.iter_mut().zip(table).zip(code) {
        *sum += row[usize::from(byte)];
    }
}

/// Defines `KERNELS` for one instruction set, from its widest register and one that fits a [`Part`].
macro_rules! kernel_set {
    ($name:literal, $(#[$features:meta])? $wide:ty, $narrow:ty, $dot_bytes:path, $look_up:path) => {
        pub(in crate::search::kernels) const KERNELS: Kernels = {
            use $crate::search::kernels::lanes::{self, Lanes};
            use $crate::search::kernels::{Centroids, Columns, Part, Row, SUBSPACE, StoredFloat};

            $(#[$features])?
            unsafe fn sum<const PRODUCT: bool>(a: &[StoredFloat], b: &[StoredFloat]) -> f32 {
                // SAFETY: the caller vouches for the instructions.
                unsafe { lanes::sum::<$wide, { 32 / <$wide>::WIDTH }, PRODUCT>(a, b) }
            }

            $(#[$features])?
            unsafe fn pair<const PRODUCT: bool>(books: &[Centroids], a: &[u8], b: &[u8]) -> f32 {
                const N: usize = SUBSPACE / <$narrow>::WIDTH;
                // SAFETY: the caller vouches for the instructions.
                unsafe { lanes::sum_centroids::<$narrow, N, PRODUCT>(books, a, b) }
            }

            $(#[$features])?
            unsafe fn tabulate<const PRODUCT: bool>(part: &Part, columns: &Columns, row: &mut Row) {
                // SAFETY: the caller vouches for the instructions.
                unsafe { lanes::tabulate::<$wide, PRODUCT>(part, columns, row) }
            }

            $(#[$features])?
            unsafe fn least(row: &Row) -> u8 {
                // SAFETY: the caller vouches for the instructions.
                unsafe { lanes::least::<$wide>(row) }
            }

            Kernels {
                name: $name,
                sum: [sum::<true>, sum::<false>],
                sum_centroids: [pair::<true>, pair::<false>],
                tabulate: [tabulate::<true>, tabulate::<false>],
                least,
                dot_bytes: $dot_bytes,
                look_up: $look_up,
            }
        };
    };
}
pub(super) use kernel_set;
