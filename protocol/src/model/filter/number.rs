//! JSON numbers in one exact order.

use std::cmp::Ordering;

/// A finite number. Integers and floats compare by their true values, also beyond 2^53.
#[derive(Clone, Copy, Debug)]
pub enum Number {
    Unsigned(u64),
    Negative(i64),
    Float(f64),
}

impl Number {
    pub fn is_float(self) -> bool {
        matches!(self, Self::Float(_))
    }

    /// The nearest float, and the number's distance from it. Rounding keeps order, so these pairs
    /// sort as the numbers do.
    fn rounded(self) -> (f64, i128) {
        let integer = match self {
            Self::Unsigned(integer) => i128::from(integer),
            Self::Negative(integer) => i128::from(integer),
            // Adding zero turns -0.0 into 0.0.
            Self::Float(float) => return (float + 0.0, 0),
        };
        (integer as f64, integer - integer as f64 as i128)
    }
}

impl From<&serde_json::Number> for Number {
    fn from(number: &serde_json::Number) -> Self {
        let integer = number.as_u64().map(Self::Unsigned).or(number.as_i64().map(Self::Negative));
        integer.unwrap_or_else(|| Self::Float(number.as_f64().unwrap_or(f64::MAX)))
    }
}

impl Ord for Number {
    fn cmp(&self, other: &Self) -> Ordering {
        if let (Self::Unsigned(ours), Self::Unsigned(theirs)) = (self, other) {
            return ours.cmp(theirs);
        }
        let (ours, theirs) = (self.rounded(), other.rounded());
        ours.0.total_cmp(&theirs.0).then(ours.1.cmp(&theirs.1))
    }
}

impl PartialOrd for Number {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Number {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Number {}
