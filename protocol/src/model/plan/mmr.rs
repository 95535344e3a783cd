//! The settings of maximal marginal relevance.

use serde::{Deserialize, Serialize};

use crate::{Error, Metric, Result, limits};

const DEFAULT_CANDIDATES: usize = 100;

/// Maximal marginal relevance, for [`Query::mmr`](crate::Query::mmr).
///
/// The nearest candidate is picked first. Each later pick has the greatest
/// `(1 - diversity) × similarity to the query - diversity × similarity to the most similar pick`.
/// Similarity is the cosine, the dot product, or the square of the distance negated.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Mmr {
    #[doc(hidden)]
    pub diversity: f64,
    #[doc(hidden)]
    pub candidates: Option<usize>,
}

impl Mmr {
    /// `diversity` runs from 0, where only nearness to the query counts, to 1.
    pub fn new(diversity: f64) -> Self {
        Self { diversity, candidates: None }
    }

    /// Picks among this many of the nearest documents. The default is 100, or the query's offset
    /// plus its limit if that is more.
    #[must_use]
    pub fn candidates(self, candidates: usize) -> Self {
        Self { candidates: Some(candidates), ..self }
    }

    pub(super) fn candidates_for(self, picks: usize) -> usize {
        self.candidates.unwrap_or(picks.max(DEFAULT_CANDIDATES))
    }

    pub(super) fn validate(self, picks: usize, dimensions: usize) -> Result<()> {
        let (diversity, candidates) = (self.diversity, self.candidates_for(picks));
        if !(0.0..=1.0).contains(&diversity) {
            return Err(Error::invalid(format!("mmr's diversity is {diversity}; use 0 to 1")));
        }
        let work = candidates.saturating_mul(picks.min(candidates)).saturating_mul(dimensions);
        limits::check_count("mmr's candidates × limit × dimensions", work, limits::MMR_WORK)?;
        limits::check_count("the number of mmr's candidates", candidates, limits::HITS)
    }
}

impl Metric {
    /// Scales a vector to length 1 under cosine, so that a dot product gives the cosine.
    #[doc(hidden)]
    pub fn normalize(self, vector: &mut [f32]) {
        if self != Self::Cosine {
            return;
        }
        let length = vector.iter().map(|&number| f64::from(number).powi(2)).sum::<f64>().sqrt();
        // A vector that has that length but for rounding stays the same bit for bit.
        if length > 0.0 && (length - 1.0).abs() > 1e-6 {
            vector.iter_mut().for_each(|number| *number = (f64::from(*number) / length) as f32);
        }
    }
}
