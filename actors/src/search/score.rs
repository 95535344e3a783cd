//! Exact scores, and the best few of many.
//!
//! A score depends on the query and the stored vector alone, and is always a finite number.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

use clewdb_protocol::version::Version;
use clewdb_protocol::{DocId, Metric, Result, memory};
use serde::{Deserialize, Serialize};

use super::kernels::{Kernels, Term};
use super::record::{self, DocumentRef, StoredFloat};

/// Sums of squares in this range have lost nothing to overflow or underflow in an `f32`.
const SOUND: std::ops::Range<f32> = 1e-30..1e30;

/// A ranking of up to so many candidates is not charged to its request until it is complete.
const UNCHARGED: usize = 256;

/// A document's place in one ranking.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Candidate {
    pub id: DocId,
    /// The version of the record that was scored.
    pub version: Version,
    pub score: f32,
}

impl Candidate {
    /// The order of a ranking: best first, and ties by id.
    pub fn order(&self, other: &Self) -> Ordering {
        other.score.total_cmp(&self.score).then_with(|| self.id.cmp(&other.id))
    }
}

/// Scores documents by how near one of their vectors is to a query.
pub struct VectorScorer {
    kernels: Kernels,
    name: String,
    metric: Metric,
    query: Vec<StoredFloat>,
    query_length: f64,
}

impl VectorScorer {
    pub(super) fn new(kernels: Kernels, name: &str, metric: Metric, query: &[f32]) -> Self {
        let query = bytemuck::cast_slice(query).to_vec();
        let query_length = length(&kernels, &query);
        Self { kernels, name: name.to_owned(), metric, query, query_length }
    }

    /// The score, unless the document has no such vector that can be compared.
    pub(super) fn score(&self, document: &DocumentRef) -> Option<f32> {
        let vector = document.vector(&self.name).filter(|found| found.len() == self.query.len())?;
        let (kernels, query) = (&self.kernels, &self.query);
        let score = match self.metric {
            Metric::L2 => -sum(kernels, Term::SquaredDifference, query, vector).sqrt(),
            Metric::Dot => sum(kernels, Term::Product, query, vector),
            _ => {
                let lengths = self.query_length * length(kernels, vector);
                (sum(kernels, Term::Product, query, vector) / lengths).clamp(-1.0, 1.0)
            }
        };
        // Adding zero turns -0 into 0, which must not rank apart.
        (!score.is_nan()).then(|| (score as f32).clamp(f32::MIN, f32::MAX) + 0.0)
    }
}

/// The Euclidean length of a vector.
pub(super) fn length(kernels: &Kernels, vector: &[StoredFloat]) -> f64 {
    sum(kernels, Term::Product, vector, vector).sqrt()
}

/// Any finite numbers are allowed, so a sum at the edge of `f32` is taken again in `f64`.
fn sum(kernels: &Kernels, term: Term, a: &[StoredFloat], b: &[StoredFloat]) -> f64 {
    let quick = kernels.sum(term, a, b);
    if SOUND.contains(&quick.abs()) {
        return quick.into();
    }
    let widen = |number: &StoredFloat| f64::from(f32::from_le_bytes(*number));
    let pairs = a.iter().map(widen).zip(b.iter().map(widen));
    pairs.map(|(a, b)| if term == Term::Product { a * b } else { (a - b) * (a - b) }).sum()
}

/// The best `k` of the candidates offered to it.
pub(super) struct Best {
    k: usize,
    worst_first: BinaryHeap<Ranked>,
}

#[derive(PartialEq)]
struct Ranked(Candidate);

impl Eq for Ranked {}

impl Ord for Ranked {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.order(&other.0)
    }
}

impl PartialOrd for Ranked {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Best {
    pub(super) fn new(k: usize) -> Self {
        Self { k, worst_first: BinaryHeap::with_capacity(k.min(1024)) }
    }

    /// How many more candidates it takes before there is a threshold.
    pub(super) fn vacancies(&self) -> usize {
        self.k - self.worst_first.len()
    }

    /// The score to match, once there are `k` candidates.
    pub(super) fn threshold(&self) -> Option<f32> {
        let worst = self.worst_first.peek().filter(|_| self.worst_first.len() == self.k);
        worst.map(|worst| worst.0.score)
    }

    /// Whether a candidate with this score may be kept.
    pub(super) fn wants(&self, score: f32) -> bool {
        self.threshold().is_none_or(|threshold| score >= threshold)
    }

    /// Offers the document whose id has the byte form `id`.
    pub(super) fn offer(&mut self, id: &[u8], version: Version, score: f32) -> Result<()> {
        if self.wants(score) {
            let new = Ranked(Candidate { id: record::parse_id(id)?, version, score });
            if self.vacancies() > 0 {
                if self.k > UNCHARGED {
                    memory::charge(2 * (size_of::<Candidate>() + id.len()))?;
                }
                self.worst_first.push(new);
            } else if let Some(mut worst) = self.worst_first.peek_mut().filter(|it| new < **it) {
                *worst = new;
            }
        }
        Ok(())
    }

    pub(super) fn into_ranking(self) -> Vec<Candidate> {
        self.worst_first.into_sorted_vec().into_iter().map(|ranked| ranked.0).collect()
    }
}

#[cfg(test)]
mod tests {
    use clewdb_protocol::Document;

    use super::*;

    fn score(metric: Metric, query: &[f32], vector: &[f32]) -> Option<f32> {
        let value = record::encode(&Document::new(1).vector(vector));
        let scorer = VectorScorer::new(Kernels::detect(), "", metric, query);
        scorer.score(&DocumentRef::parse(&value).unwrap())
    }

    #[test]
    fn each_metric_scores_as_documented() {
        assert_eq!(score(Metric::Cosine, &[2.0, 0.0], &[3.0, 4.0]), Some(0.6));
        assert_eq!(score(Metric::Dot, &[2.0, 1.0], &[3.0, 4.0]), Some(10.0));
        assert_eq!(score(Metric::L2, &[0.0, 0.0], &[3.0, 4.0]), Some(-5.0));
        assert_eq!(score(Metric::L2, &[1.0], &[1.0]).map(f32::to_bits), Some(0));
        assert_eq!(score(Metric::L2, &[1.0], &[1.0, 2.0]), None);
        assert_eq!(score(Metric::Cosine, &[1.0], &[0.0]), None);
    }

    #[test]
    fn huge_and_tiny_numbers_score_right() {
        for scale in [2f32.powi(100), 2f32.powi(-100)] {
            let (query, vector) = ([2.0 * scale, 0.0], [3.0 * scale, 4.0 * scale]);
            assert_eq!(score(Metric::Cosine, &query, &vector), Some(0.6));
            assert_eq!(score(Metric::L2, &[0.0, 0.0], &vector), Some(-5.0 * scale));
        }
        assert_eq!(score(Metric::Dot, &[3e38, 3e38], &[3e38, -3e38]), Some(0.0));
        assert_eq!(score(Metric::Dot, &[3e38], &[3e38]), Some(f32::MAX));
    }
}
