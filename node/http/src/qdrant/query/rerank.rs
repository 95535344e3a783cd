//! The rankings that are computed from other rankings: fusion and maximal marginal relevance.

use std::collections::HashMap;

use clewdb_protocol::{DocId, Metric};

use crate::qdrant::projection::{Found, as_qdrant_stores};

/// Qdrant's reciprocal rank fusion. It differs from ClewDB's own: a weight divides the rank rather
/// than multiplying the share, and ties keep the order in which the points first appear.
pub(super) fn fuse(rankings: Vec<Vec<Found>>, weights: &[f64], k: f64) -> Vec<Found> {
    let (mut places, mut fused) = (HashMap::<DocId, usize>::new(), Vec::new());
    for (ranking, &weight) in rankings.into_iter().zip(weights) {
        for (rank, point) in (1u32..).zip(ranking) {
            let place = *places.entry(point.document.id.clone()).or_insert(fused.len());
            if place == fused.len() {
                fused.push((point.document, 0.0));
            }
            if weight > 0.0 {
                fused[place].1 += (f64::from(rank) / weight + k - 1.0).recip();
            }
        }
    }
    fused.sort_by(|a, b| f64::total_cmp(&b.1, &a.1));
    let found = |(document, score): (_, f64)| Found {
        document,
        score: Some((score as f32).min(f32::MAX)),
        order_value: None,
    };
    fused.into_iter().map(found).collect()
}

/// Picks points one at a time, each near the query and far from those picked before.
pub(super) struct Diversifier {
    pub(super) using: String,
    pub(super) metric: Metric,
    pub(super) query: Vec<f32>,
    /// From 0, where only nearness to the query counts, to 1.
    pub(super) diversity: f64,
}

struct Candidate {
    point: Found,
    vector: Vec<f32>,
    relevance: f64,
    /// Its greatest similarity to a point that has been picked.
    redundancy: f64,
}

impl Diversifier {
    /// `points` come best first, with their vectors.
    pub(super) fn pick(mut self, points: Vec<Found>, count: usize) -> Vec<Found> {
        as_qdrant_stores(&mut self.query, self.metric);
        let candidate = |point: Found| {
            let mut vector = point.document.vectors.get(&self.using)?.clone();
            as_qdrant_stores(&mut vector, self.metric);
            let relevance = self.similarity(&vector, &self.query);
            Some(Candidate { point, vector, relevance, redundancy: f64::NEG_INFINITY })
        };
        let mut waiting: Vec<_> = points.into_iter().filter_map(candidate).collect();
        let (mut picked, mut next) = (Vec::new(), 0);
        while picked.len() < count && !waiting.is_empty() {
            let Candidate { point, vector, .. } = waiting.remove(next);
            picked.push(point);
            let mut best = f64::NEG_INFINITY;
            for (at, other) in waiting.iter_mut().enumerate() {
                other.redundancy = other.redundancy.max(self.similarity(&other.vector, &vector));
                let merit =
                    (1.0 - self.diversity) * other.relevance - self.diversity * other.redundancy;
                if at == 0 || merit > best {
                    (best, next) = (merit, at);
                }
            }
        }
        picked
    }

    fn similarity(&self, a: &[f32], b: &[f32]) -> f64 {
        let pairs = a.iter().zip(b).map(|(&a, &b)| (f64::from(a), f64::from(b)));
        match self.metric {
            Metric::L2 => -pairs.map(|(a, b)| (a - b).powi(2)).sum::<f64>(),
            _ => pairs.map(|(a, b)| a * b).sum(),
        }
    }
}
