//! The ways to merge several rankings into one.

use serde::{Deserialize, Serialize};

use crate::{Error, Result};

/// The `k` of the default fusion.
pub const FUSION_CONSTANT: f64 = 60.0;

/// How a query merges rankings. A hit's score is the sum of what it earns from each ranking that
/// has it, and ranks count from 1. The default is `Rrf { k: 60 }`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Fusion {
    /// Reciprocal rank fusion: a hit earns `weight / (k + rank)`. Ties break by id.
    Rrf {
        /// The lower it is, the more the first ranks count.
        k: u32,
    },
    /// Reciprocal rank fusion as Qdrant defines it: a hit earns `1 / (rank / weight + k - 1)`. Ties
    /// keep the order in which the hits first appear, ranking by ranking.
    QdrantRrf {
        /// It is 1 or more. Qdrant's default is 2.
        k: u32,
    },
}

impl Default for Fusion {
    fn default() -> Self {
        Self::Rrf { k: FUSION_CONSTANT as u32 }
    }
}

impl Fusion {
    /// What a hit earns from its rank in one ranking.
    #[doc(hidden)]
    #[inline]
    pub fn share(self, weight: f64, rank: usize) -> f64 {
        match self {
            Self::Rrf { k } => weight / (f64::from(k) + rank as f64),
            Self::QdrantRrf { k } => (rank as f64 / weight + f64::from(k) - 1.0).recip(),
        }
    }

    pub(super) fn validate(self) -> Result<()> {
        match self {
            Self::QdrantRrf { k: 0 } => Err(Error::invalid("the fusion's k is 0; use 1 or more")),
            Self::Rrf { .. } | Self::QdrantRrf { .. } => Ok(()),
        }
    }
}
