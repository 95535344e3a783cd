//! Reciprocal rank fusion.

use std::collections::BTreeMap;

use clewdb_protocol::{Contribution, DocId, Hit};

/// Merges weighted rankings of ids and scores, each best first, into one. A document earns
/// `weight / (constant + rank)` from each ranking that has it, with ranks from 1. Ties break by id.
pub fn fuse<R>(rankings: impl IntoIterator<Item = (f32, R)>, constant: f64) -> Vec<Hit>
where
    R: IntoIterator<Item = (DocId, f32)>,
{
    let mut earned = BTreeMap::<DocId, (f64, Vec<Contribution>)>::new();
    for (number, (weight, ranking)) in rankings.into_iter().enumerate() {
        for (rank, (id, score)) in (1..).zip(ranking) {
            let (sum, contributions) = earned.entry(id).or_default();
            *sum += f64::from(weight) / (constant + rank as f64);
            contributions.push(Contribution::new(number, rank, score));
        }
    }
    let hit = |(id, (sum, contributions)): (DocId, (f64, Vec<Contribution>))| {
        let mut hit = Hit::new(id, sum as f32);
        hit.contributions = contributions;
        hit
    };
    let mut hits: Vec<_> = earned.into_iter().map(hit).collect();
    // The sort is stable, and the map gave the ids in order.
    hits.sort_by(|a, b| b.score.total_cmp(&a.score));
    hits
}
