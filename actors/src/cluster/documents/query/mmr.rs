//! Maximal marginal relevance: picks hits one at a time, each near the query and unlike the earlier.

use std::mem::take;

use clewdb_protocol::validation::check_vector;
use clewdb_protocol::{Error, Metric, Mmr, Ranking, Target, limits, memory};

use super::Found;
use super::attempt::{Attempt, Halt};
use super::stage::Stage;

/// The bytes of vectors that are compared in some tens of milliseconds.
const SHORT_WORK: usize = 64 << 20;

struct Candidate {
    found: Found,
    vector: Vec<f32>,
    /// Its similarity to the query.
    relevance: f64,
    /// Its greatest similarity to a hit that has been picked.
    redundancy: f64,
}

impl Attempt<'_> {
    /// Reads the vectors of the `nearest`, and picks as many as the stage's offset and limit need.
    pub(super) async fn diversify(
        &self,
        stage: &Stage<'_>,
        mmr: Mmr,
        nearest: Vec<Found>,
    ) -> Result<Vec<Found>, Halt> {
        let (query, schema) = (stage.query, &self.executor.job.collection.schema);
        let [Ranking { target: Target::Vector { name, vector }, .. }] = &query.rankings[..] else {
            return Err(Error::invalid("mmr needs one vector").into());
        };
        let metric = check_vector(schema, name, vector)?.metric;
        let count = query.depth().min(nearest.len());
        let bytes = count * size_of_val(vector.as_slice());
        limits::check_bytes("the list of mmr's candidate vectors", bytes, limits::REQUEST_BYTES)?;

        let _slot = self.executor.mmr_slots.acquire().await;
        let _vectors = memory::reserve(bytes + count * size_of::<Candidate>())?;
        let mut candidates = Vec::with_capacity(count);
        self.read_current(stage, nearest, query.depth(), |found, stored| {
            let vector = stored.document()?.vector(name).unwrap_or_default();
            candidates.push((found, bytemuck::pod_collect_to_vec(vector)));
            Ok(())
        })
        .await?;
        let (vector, picks) = (vector.clone(), query.offset + query.limit);
        let is_long = (bytes + count * size_of::<Candidate>()).saturating_mul(picks) > SHORT_WORK;
        // It has no checkpoint, so it runs once.
        let picked =
            move || Ok(pick(metric, vector.clone(), mmr.diversity, take(&mut candidates), picks));
        let job = self.executor.job;
        Ok(job.node.shard.turns.run(job.collection.id.0, is_long, job.deadline, picked).await?)
    }
}

/// The `candidates` come best first. Of two with equal merit, the earlier is picked.
fn pick(
    metric: Metric,
    mut query: Vec<f32>,
    diversity: f64,
    candidates: Vec<(Found, Vec<f32>)>,
    count: usize,
) -> Vec<Found> {
    metric.normalize(&mut query);
    let candidate = |(found, mut vector): (Found, Vec<f32>)| {
        metric.normalize(&mut vector);
        let relevance = similarity(metric, &vector, &query);
        Candidate { found, vector, relevance, redundancy: f64::NEG_INFINITY }
    };
    let mut waiting: Vec<_> = candidates.into_iter().map(candidate).collect();
    let (mut picked, mut next) = (Vec::new(), 0);
    while picked.len() < count && !waiting.is_empty() {
        let Candidate { found, vector, .. } = waiting.remove(next);
        picked.push(found);
        let mut best = f64::NEG_INFINITY;
        for (at, other) in waiting.iter_mut().enumerate() {
            other.redundancy = other.redundancy.max(similarity(metric, &other.vector, &vector));
            let merit = (1.0 - diversity) * other.relevance - diversity * other.redundancy;
            if at == 0 || merit > best {
                (best, next) = (merit, at);
            }
        }
    }
    picked
}

fn similarity(metric: Metric, a: &[f32], b: &[f32]) -> f64 {
    let pairs = a.iter().zip(b).map(|(&a, &b)| (f64::from(a), f64::from(b)));
    match metric {
        Metric::L2 => -pairs.map(|(a, b)| (a - b).powi(2)).sum::<f64>(),
        _ => pairs.map(|(a, b)| a * b).sum(),
    }
}
