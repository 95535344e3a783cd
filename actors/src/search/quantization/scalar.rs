//! One byte a dimension.
//!
//! Each code carries its own offset and step, so no value is ever clipped and nothing has to be
//! trained: the first vector is coded as well as the millionth. The shared centre only adds
//! precision. A code stands for `centre + mean + step * (byte - mean of the bytes)`, which keeps a
//! large common offset out of the sums that cancel.

use clewdb_protocol::Metric;

use super::Space;
use crate::search::kernels::BYTE_BLOCK;

const HEADER_BYTES: usize = 16;
const LARGEST: f32 = 127.0;

/// What precedes a code's bytes. Means are multiplied by the root of the dimension.
struct Header {
    mean: f32,
    step: f32,
    byte_mean: f32,
    /// The squared length of the offsets from the mean.
    spread: f32,
}

#[inline(always)]
fn split(code: &[u8]) -> (Header, &[u8]) {
    let (header, bytes) = code.split_at(HEADER_BYTES);
    let [mean, step, byte_mean, spread] = bytemuck::pod_read_unaligned(header);
    (Header { mean, step, byte_mean, spread }, bytes)
}

pub(super) fn code_bytes(dim: usize) -> usize {
    HEADER_BYTES + dim.next_multiple_of(BYTE_BLOCK)
}

/// The mean of `sample`. A dot product changes when both sides move, so its centre is the origin.
pub(super) fn centre(space: &Space, sample: &[Vec<f32>]) -> Vec<f32> {
    let mut sums = vec![0.0; space.dim];
    for point in sample.iter().filter(|_| space.metric != Metric::Dot) {
        sums.iter_mut().zip(point).for_each(|(sum, &number)| *sum += f64::from(number));
    }
    sums.into_iter().map(|sum| (sum / sample.len().max(1) as f64) as f32).collect()
}

pub(super) fn encode(space: &Space, centre: &[f32], point: &[f32], code: &mut Vec<u8>) {
    /// Adding this rounds a small float to an integer, and leaves that in the low bits.
    const ROUNDER: f32 = 12_582_912.0;
    let (low, high) = bounds(centre, point);
    let (middle, step) = (low / 2.0 + high / 2.0, (high / 2.0 - low / 2.0) / LARGEST);
    let per_step = if step.is_normal() { step.recip() } else { 0.0 };

    code.resize(code_bytes(point.len()), 0);
    let (header, bytes) = code.split_at_mut(HEADER_BYTES);
    for ((byte, number), centre) in bytes.iter_mut().zip(point).zip(centre) {
        let steps = ((number - centre - middle) * per_step).clamp(-LARGEST, LARGEST);
        *byte = (steps + ROUNDER).to_bits() as u8;
    }

    let (dim, wide_step) = (point.len() as f64, f64::from(step));
    let byte_mean = f64::from(bytes.iter().map(|b| i32::from(b.cast_signed())).sum::<i32>()) / dim;
    let squares = f64::from(space.kernels.dot_bytes(bytes, bytes));
    let mean = f64::from(middle) + wide_step * byte_mean;
    let spread = wide_step * wide_step * (squares - dim * byte_mean * byte_mean);
    let fields = [mean * dim.sqrt(), wide_step, byte_mean * dim.sqrt(), spread];
    header.copy_from_slice(bytemuck::cast_slice(&fields.map(|field| field as f32)));
}

/// The least and the greatest offset, kept in lanes so that the loop is vectorised.
fn bounds(centre: &[f32], point: &[f32]) -> (f32, f32) {
    const LANES: usize = 8;
    let (mut lows, mut highs) = ([f32::MAX; LANES], [f32::MIN; LANES]);
    let mut widen = |point: &[f32], centre: &[f32]| {
        for (lane, (number, centre)) in point.iter().zip(centre).enumerate() {
            let offset = number - centre;
            lows[lane] = if offset < lows[lane] { offset } else { lows[lane] };
            highs[lane] = if offset > highs[lane] { offset } else { highs[lane] };
        }
    };
    let (point, centre) = (point.as_chunks::<LANES>(), centre.as_chunks::<LANES>());
    point.0.iter().zip(centre.0).for_each(|(point, centre)| widen(point, centre));
    widen(point.1, centre.1);
    (lows.into_iter().fold(f32::MAX, f32::min), highs.into_iter().fold(f32::MIN, f32::max))
}

pub(super) fn decode(centre: &[f32], code: &[u8]) -> Vec<f32> {
    let (Header { mean, step, byte_mean, .. }, bytes) = split(code);
    let middle = (mean - step * byte_mean) / (centre.len() as f32).sqrt();
    let numbers = centre.iter().zip(bytes);
    numbers.map(|(centre, byte)| centre + middle + step * f32::from(byte.cast_signed())).collect()
}

/// The dot product, or the squared distance, of the points that two codes stand for.
#[inline(always)]
pub(super) fn sum(space: &Space, a: &[u8], b: &[u8]) -> f32 {
    let ((a, a_bytes), (b, b_bytes)) = (split(a), split(b));
    let bytes = space.kernels.dot_bytes(a_bytes, b_bytes) as f32;
    let offsets = a.step * b.step * (bytes - a.byte_mean * b.byte_mean);
    if space.metric == Metric::Dot {
        a.mean * b.mean + offsets
    } else {
        (a.mean - b.mean) * (a.mean - b.mean) + (a.spread + b.spread - 2.0 * offsets)
    }
}
