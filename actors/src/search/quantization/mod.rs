//! The compact codes that a graph is walked on.
//!
//! A codec estimates a *distance*, of which lower is better: the squared Euclidean distance (between
//! unit vectors under cosine), or the negated dot product. Only re-ranking turns that into a score.

mod codes;
mod margin;
pub(super) mod product;
mod scalar;
#[cfg(test)]
mod tests;

use clewdb_protocol::Metric;

pub(super) use self::codes::Codes;
pub(super) use self::margin::Margin;
use self::product::Codebooks;
use super::kernels::{Kernels, Row, Term};
use super::record::StoredFloat;
use super::score;

/// Vectors of one length under one metric.
#[derive(Clone, Copy)]
pub(super) struct Space {
    pub(super) kernels: Kernels,
    pub(super) dim: usize,
    pub(super) metric: Metric,
}

impl Space {
    /// The point that codecs see for a stored vector, if the metric can compare it.
    pub(super) fn point(&self, vector: &[StoredFloat]) -> Option<Vec<f32>> {
        let length = score::length(&self.kernels, vector);
        let scale = if self.metric == Metric::Cosine { length.recip() } else { 1.0 };
        let scaled = |number: &StoredFloat| (f64::from(f32::from_le_bytes(*number)) * scale) as f32;
        (vector.len() == self.dim && (length * scale).is_finite())
            .then(|| vector.iter().map(scaled).collect())
    }

    /// The distance that an exact score stands for.
    pub(super) fn distance_of(&self, score: f32) -> f64 {
        let score = f64::from(score);
        match self.metric {
            Metric::L2 => score * score,
            Metric::Dot => -score,
            _ => 2.0 - 2.0 * score,
        }
    }

    fn term(&self) -> Term {
        if self.metric == Metric::Dot { Term::Product } else { Term::SquaredDifference }
    }

    #[inline]
    fn distance_of_sum(&self, sum: f32) -> f32 {
        if self.metric == Metric::Dot { -sum } else { sum }
    }

    fn squared_distance(&self, a: &[f32], b: &[f32]) -> f32 {
        self.kernels.sum(Term::SquaredDifference, bytemuck::cast_slice(a), bytemuck::cast_slice(b))
    }
}

/// How points become codes.
pub(super) enum Encoding {
    Floats,
    /// One byte a dimension, of the point's offset from `centre`.
    Scalar {
        centre: Vec<f32>,
    },
    Product(Codebooks),
}

pub(super) struct Codec {
    pub(super) space: Space,
    pub(super) encoding: Encoding,
}

/// A point, made ready to be compared with many codes. Its buffers are reused.
#[derive(Default)]
pub(super) struct Probe {
    code: Vec<u8>,
    table: Vec<Row>,
}

impl Codec {
    /// 8-bit codes that suit `sample`, which may be a single point.
    pub(super) fn scalar(space: Space, sample: &[Vec<f32>]) -> Self {
        Self { space, encoding: Encoding::Scalar { centre: scalar::centre(&space, sample) } }
    }

    pub(super) fn code_bytes(&self) -> usize {
        match &self.encoding {
            Encoding::Floats => self.space.dim * size_of::<f32>(),
            Encoding::Scalar { .. } => scalar::code_bytes(self.space.dim),
            Encoding::Product(books) => books.parts(),
        }
    }

    /// The bytes of what it has learnt.
    pub(super) fn heap_bytes(&self) -> usize {
        match &self.encoding {
            Encoding::Floats => 0,
            Encoding::Scalar { centre } => size_of_val(&centre[..]),
            Encoding::Product(books) => 2 * size_of_val(books.centroids()),
        }
    }

    /// Replaces the contents of `code`.
    pub(super) fn encode(&self, point: &[f32], code: &mut Vec<u8>) {
        code.clear();
        match &self.encoding {
            Encoding::Floats => code.extend_from_slice(bytemuck::cast_slice(point)),
            Encoding::Scalar { centre } => scalar::encode(&self.space, centre, point, code),
            Encoding::Product(books) => books.encode(&self.space, point, code),
        }
    }

    /// The point that a code stands for.
    pub(super) fn decode(&self, code: &[u8]) -> Vec<f32> {
        match &self.encoding {
            Encoding::Floats => bytemuck::pod_collect_to_vec(code),
            Encoding::Scalar { centre } => scalar::decode(centre, code),
            Encoding::Product(books) => books.decode(code).take(self.space.dim).collect(),
        }
    }

    pub(super) fn aim(&self, point: &[f32], probe: &mut Probe) {
        match &self.encoding {
            Encoding::Product(books) => books.tabulate(&self.space, point, &mut probe.table),
            _ => self.encode(point, &mut probe.code),
        }
    }

    #[inline(always)]
    pub(super) fn distance(&self, probe: &Probe, code: &[u8]) -> f32 {
        match &self.encoding {
            Encoding::Product(_) => {
                self.space.distance_of_sum(self.space.kernels.look_up(&probe.table, code))
            }
            _ => self.between(&probe.code, code),
        }
    }

    #[inline(always)]
    pub(super) fn between(&self, a: &[u8], b: &[u8]) -> f32 {
        let Self { space, encoding } = self;
        space.distance_of_sum(match encoding {
            Encoding::Floats => space.kernels.sum(space.term(), a.as_chunks().0, b.as_chunks().0),
            Encoding::Scalar { .. } => scalar::sum(space, a, b),
            Encoding::Product(books) => {
                space.kernels.sum_centroids(space.term(), books.centroids(), a, b)
            }
        })
    }

    /// Whether the data, of which `sample` is a fair part, has moved away from what was learnt.
    pub(super) fn has_drifted(&self, sample: &[Vec<f32>]) -> bool {
        let mean = |of: &dyn Fn(&Vec<f32>) -> f32| {
            sample.iter().map(|point| f64::from(of(point))).sum::<f64>() / sample.len() as f64
        };
        match &self.encoding {
            Encoding::Floats => false,
            Encoding::Scalar { centre } => {
                let spread = |around: &[f32]| mean(&|p| self.space.squared_distance(p, around));
                spread(centre) > 1.5 * spread(&scalar::centre(&self.space, sample))
            }
            Encoding::Product(books) => {
                let error = mean(&|point| {
                    let mut code = Vec::new();
                    self.encode(point, &mut code);
                    self.space.squared_distance(point, &self.decode(&code))
                });
                error > 2.0 * f64::from(books.error)
            }
        }
    }
}
