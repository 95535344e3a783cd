//! The BM25 formula and its statistics.
//!
//! Each term's part of a score is rounded to fixed point, and the parts are added as integers. So a
//! score depends on the statistics and the document alone, never on the order of the additions.

use std::collections::BTreeMap;
use std::sync::Arc;

use clewdb_protocol::Result;
use serde::{Deserialize, Serialize};

use super::lexicon::{Definition, Lexicon, QueryTerm};
use crate::search::DocumentRef;

const K1: f64 = 1.2;
const B: f64 = 0.75;

/// A part is below 2^7 and a query has fewer than 2^19 terms, so a sum fits in an `i64`.
const POINTS_PER_UNIT: f32 = (1_u64 << 36) as f32;

/// A score or a part of one, in fixed point.
pub(super) type Points = i64;

/// What BM25 needs to know of a set of documents, for one query.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TextStats {
    /// The documents that have at least one term.
    pub documents: u64,
    /// The sum of their lengths.
    pub length: u64,
    /// How many of them have each of the query's terms.
    pub frequencies: BTreeMap<String, u64>,
}

impl TextStats {
    /// Adds the statistics of other documents.
    pub fn merge(&mut self, other: &Self) {
        self.documents = self.documents.saturating_add(other.documents);
        self.length = self.length.saturating_add(other.length);
        for (term, count) in &other.frequencies {
            let sum = self.frequencies.entry(term.clone()).or_default();
            *sum = sum.saturating_add(*count);
        }
    }
}

/// The formula for one term of one query.
#[derive(Clone, Copy)]
pub(super) struct Weight {
    /// The part that an endlessly repeated term would earn.
    limit: f32,
    base: f32,
    per_word: f32,
}

impl Weight {
    pub(super) fn of_each(terms: &[QueryTerm], stats: &TextStats) -> Vec<Self> {
        let average = stats.length.max(1) as f64 / stats.documents.max(1) as f64;
        let weight = |term: &QueryTerm| {
            let with = stats.frequencies.get(&term.text).copied().unwrap_or(0);
            let without = stats.documents.saturating_sub(with);
            let idf = ((without as f64 + 0.5) / (with as f64 + 0.5)).ln_1p();
            Self {
                limit: (term.share * idf * (K1 + 1.0)) as f32 * POINTS_PER_UNIT,
                base: (K1 * (1.0 - B)) as f32,
                per_word: (K1 * B / average) as f32,
            }
        };
        terms.iter().map(weight).collect()
    }

    #[inline]
    pub(super) fn points(self, frequency: u32, length: u32) -> Points {
        let frequency = frequency as f32;
        let part = self.limit * frequency / (frequency + self.base + self.per_word * length as f32);
        // A match earns something whatever the statistics, which may come from stale replicas.
        (part as Points).max(1)
    }

    /// No less than the points of any posting with at most this frequency, and with at least this
    /// many words for each occurrence.
    #[inline]
    pub(super) fn ceiling(self, frequency: u32, sparseness: f32) -> Points {
        const ROUNDING: f32 = 1.0 + 16.0 * f32::EPSILON;
        let divisor = 1.0 + self.base / frequency as f32 + self.per_word * sparseness;
        (self.limit * ROUNDING / divisor) as Points + 1
    }
}

#[inline]
pub(super) fn score(points: Points) -> f32 {
    points as f32 / POINTS_PER_UNIT
}

/// Fewer points than this round to less than `score`.
pub(super) fn points_to_match(score: f32) -> Points {
    (score.next_down() * POINTS_PER_UNIT) as Points
}

/// The score of a document, given its length and the frequencies of the query's terms in it.
pub(super) fn total(
    weights: &[Weight],
    length: u32,
    frequencies: impl Iterator<Item = (u32, u32)>,
) -> Option<f32> {
    let parts = frequencies.map(|(term, count)| weights[term as usize].points(count, length));
    parts.reduce(Points::saturating_add).map(score)
}

/// Scores stored documents against one query.
pub struct TextScorer {
    definition: Arc<Definition>,
    terms: Vec<QueryTerm>,
    weights: Vec<Weight>,
}

impl TextScorer {
    pub(super) fn new(definition: Arc<Definition>, text: &str, stats: &TextStats) -> Self {
        let terms = definition.query(text);
        Self { weights: Weight::of_each(&terms, stats), terms, definition }
    }

    /// The score, unless the document has none of the query's terms.
    pub fn score(&self, document: &DocumentRef<'_>) -> Result<Option<f32>> {
        let mut lexicon = Lexicon::closed(&self.definition, &self.terms);
        let length = lexicon.read(document);
        Ok(total(&self.weights, length, lexicon.frequencies()))
    }
}
