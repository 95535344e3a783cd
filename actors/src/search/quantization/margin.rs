//! How far one query's estimated distances are from the exact ones, learnt while re-ranking.

use super::{Codec, Encoding};

/// Fewer errors than this say too little about the next.
const SAMPLES: f64 = 8.0;

/// Says when no later candidate is likely to enter the ranking.
pub(in crate::search) struct Margin {
    /// The standard deviations of doubt that a candidate is given.
    deviations: f64,
    count: f64,
    mean: f64,
    /// The sum of squared deviations from the mean (Welford).
    squares: f64,
}

impl Margin {
    pub(in crate::search) fn new(codec: &Codec) -> Self {
        // The errors of 8-bit codes are so small that near certainty costs a read or two.
        let deviations = if matches!(codec.encoding, Encoding::Product(_)) { 2.5 } else { 4.0 };
        Self { deviations, count: 0.0, mean: 0.0, squares: 0.0 }
    }

    pub(in crate::search) fn observe(&mut self, estimate: f32, exact: f64) {
        let error = exact - f64::from(estimate);
        let deviation = error - self.mean;
        self.count += 1.0;
        self.mean += deviation / self.count;
        self.squares += deviation * (error - self.mean);
    }

    /// Whether a candidate at `estimate` is beyond `threshold`. After an overflow, none ever is.
    pub(in crate::search) fn rules_out(&self, estimate: f32, threshold: f64) -> bool {
        let doubt = self.deviations * (self.squares / (self.count - 1.0)).sqrt();
        self.count >= SAMPLES && f64::from(estimate) + self.mean - doubt > threshold
    }
}
