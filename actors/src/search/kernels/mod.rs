//! Distance kernels, picked for the processor at run time.
//!
//! Every set adds floats in the same order and fuses no multiplication, so all sets give the same
//! bits: replicas on different processors agree on every score.

#![expect(unsafe_code, reason = "SIMD instructions that are detected at run time")]

mod lanes;
#[cfg(target_arch = "aarch64")]
mod neon;
mod portable;
#[cfg(test)]
mod tests;
#[cfg(target_arch = "x86_64")]
mod x86;

use super::record::StoredFloat;

/// The dimensions that one byte of a product code stands for.
pub const SUBSPACE: usize = 8;
/// The centroids of each subspace.
pub const CENTROIDS: usize = 256;
/// 8-bit codes are padded with zeros to a multiple of this.
pub const BYTE_BLOCK: usize = 16;

/// A point in one subspace.
pub type Part = [f32; SUBSPACE];
/// One number for each centroid of a subspace.
pub type Row = [f32; CENTROIDS];
/// A subspace's centroids, one after another.
pub type Centroids = [Part; CENTROIDS];
/// A subspace's centroids, dimension by dimension.
pub type Columns = [Row; SUBSPACE];

/// What is summed over the dimensions of two vectors.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Term {
    Product,
    SquaredDifference,
}

type ByteBlock = [u8; BYTE_BLOCK];
type Sum = unsafe fn(&[StoredFloat], &[StoredFloat]) -> f32;
type SumCentroids = unsafe fn(&[Centroids], &[u8], &[u8]) -> f32;
type Tabulate = unsafe fn(&Part, &Columns, &mut Row);

/// The kernels of one instruction set. Only sets that this processor has are ever handed out.
#[derive(Clone, Copy)]
pub struct Kernels {
    name: &'static str,
    // Each pair is indexed by `Term`.
    sum: [Sum; 2],
    sum_centroids: [SumCentroids; 2],
    tabulate: [Tabulate; 2],
    least: unsafe fn(&Row) -> u8,
    dot_bytes: unsafe fn(&[ByteBlock], &[ByteBlock]) -> i32,
    look_up: unsafe fn(&[Row], &[u8]) -> f32,
}

impl Kernels {
    /// The fastest set that this processor runs.
    pub fn detect() -> Self {
        Self::available().next().unwrap_or(portable::KERNELS)
    }

    /// The SIMD sets that this processor runs, the fastest first.
    fn available() -> impl Iterator<Item = Self> {
        cfg_select! {
            target_arch = "x86_64" => x86::available(),
            target_arch = "aarch64" => std::iter::once(neon::KERNELS),
            _ => std::iter::empty(),
        }
    }

    pub fn name(&self) -> &'static str {
        self.name
    }

    /// The sum of `term` over two vectors of one length.
    #[inline]
    pub fn sum(&self, term: Term, a: &[StoredFloat], b: &[StoredFloat]) -> f32 {
        assert_eq!(a.len(), b.len());
        // SAFETY: the processor has this set's instructions.
        unsafe { self.sum[term as usize](a, b) }
    }

    /// The sum of `term` over the vectors that two product codes stand for.
    #[inline]
    pub fn sum_centroids(&self, term: Term, books: &[Centroids], a: &[u8], b: &[u8]) -> f32 {
        // SAFETY: the processor has this set's instructions.
        unsafe { self.sum_centroids[term as usize](books, a, b) }
    }

    /// Fills `row` with the sum of `term` over `part` and each centroid.
    #[inline]
    pub fn tabulate(&self, term: Term, part: &Part, columns: &Columns, row: &mut Row) {
        // SAFETY: the processor has this set's instructions.
        unsafe { self.tabulate[term as usize](part, columns, row) }
    }

    /// The place of a least number in `row`.
    #[inline]
    pub fn least(&self, row: &Row) -> u8 {
        // SAFETY: the processor has this set's instructions.
        unsafe { (self.least)(row) }
    }

    /// The dot product of signed bytes from -127 to 127, in whole [blocks](BYTE_BLOCK).
    #[inline]
    pub fn dot_bytes(&self, a: &[u8], b: &[u8]) -> i32 {
        assert_eq!(a.len(), b.len());
        // SAFETY: the processor has this set's instructions, and the lengths are equal.
        unsafe { (self.dot_bytes)(a.as_chunks().0, b.as_chunks().0) }
    }

    /// The sum of the entries that the bytes of `code` choose, one from each row.
    #[inline]
    pub fn look_up(&self, table: &[Row], code: &[u8]) -> f32 {
        assert_eq!(table.len(), code.len());
        // SAFETY: the processor has this set's instructions, and the lengths are equal.
        unsafe { (self.look_up)(table, code) }
    }
}
