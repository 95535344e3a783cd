//! Rank fusion: several rankings become one.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};

use clewdb_protocol::{Contribution, DocId, Fusion, RawHit};

use super::Found;

/// Merges weighted rankings, each best first, into one.
pub(super) fn fuse(
    fusion: Fusion,
    rankings: impl IntoIterator<Item = (f64, Vec<Found>)>,
) -> Vec<Found> {
    // Each document with what it has earned, in the order of first appearance.
    let (mut fused, mut places) = (Vec::<(Found, f64)>::new(), HashMap::<DocId, usize>::new());
    for (number, (weight, ranking)) in rankings.into_iter().enumerate() {
        fused.reserve(ranking.len());
        places.reserve(ranking.len());
        for (rank, Found { hit, version }) in (1..).zip(ranking) {
            let place = match places.entry(hit.id) {
                Entry::Occupied(place) => *place.get(),
                Entry::Vacant(place) => {
                    fused
                        .push((Found { hit: RawHit::new(place.key().clone(), 0.0), version }, 0.0));
                    *place.insert(fused.len() - 1)
                }
            };
            let (found, earned) = &mut fused[place];
            *earned += fusion.share(weight, rank);
            found.hit.score = (*earned as f32).min(f32::MAX);
            found.hit.contributions.push(Contribution::new(number, rank, hit.score));
            found.version = version.min(found.version);
        }
    }
    match fusion {
        // The sort is stable, so ties stay in the order of first appearance.
        Fusion::QdrantRrf { .. } => fused.sort_by(|(_, a), (_, b)| b.total_cmp(a)),
        _ => fused.sort_unstable_by(|(a, _), (b, _)| {
            b.hit.score.total_cmp(&a.hit.score).then_with(|| a.id().cmp(b.id()))
        }),
    }
    fused.into_iter().map(|(found, _)| found).collect()
}

/// Continues `placed` with the other hits of a `deeper` fusion. None scores above the hit before it.
pub(super) fn keep_places(mut placed: Vec<Found>, mut deeper: Vec<Found>) -> Vec<Found> {
    let Some(ceiling) = placed.last().map(|last| last.hit.score) else { return deeper };
    let ids: HashSet<_> = placed.iter().map(Found::id).collect();
    deeper.retain(|found| !ids.contains(found.id()));
    deeper.iter_mut().for_each(|found| found.hit.score = found.hit.score.min(ceiling));
    placed.append(&mut deeper);
    placed
}

#[cfg(test)]
mod tests {
    use clewdb_protocol::version::{Stamp, Version};

    use super::*;

    fn fused(fusion: Fusion, rankings: [(f64, &[u64]); 2]) -> Vec<(DocId, f32)> {
        let version = Version::of(Stamp::ZERO);
        let found = |&id: &u64| Found { hit: RawHit::new(id.into(), 0.0), version };
        let rankings = rankings.map(|(weight, ids)| (weight, ids.iter().map(found).collect()));
        fuse(fusion, rankings).into_iter().map(|Found { hit, .. }| (hit.id, hit.score)).collect()
    }

    #[test]
    fn each_fusion_has_its_own_shares_and_its_own_order_of_ties() {
        let (own, qdrant) = (Fusion::Rrf { k: 1 }, Fusion::QdrantRrf { k: 2 });
        let tied: [(f64, &[u64]); 2] = [(1.0, &[9]), (1.0, &[4])];
        assert_eq!(fused(own, tied), [(4.into(), 0.5), (9.into(), 0.5)]);
        assert_eq!(fused(qdrant, tied), [(9.into(), 0.5), (4.into(), 0.5)]);

        let weighted: [(f64, &[u64]); 2] = [(0.0, &[9, 4]), (3.0, &[4])];
        assert_eq!(fused(own, weighted), [(4.into(), 1.5), (9.into(), 0.0)]);
        assert_eq!(fused(qdrant, weighted), [(4.into(), 0.75), (9.into(), 0.0)]);
    }

    #[test]
    fn a_fused_score_is_finite_whatever_the_weights() {
        for fusion in [Fusion::Rrf { k: 0 }, Fusion::QdrantRrf { k: 1 }] {
            assert_eq!(fused(fusion, [(f64::MAX, &[1]); 2]), [(1.into(), f32::MAX)]);
        }
    }
}
