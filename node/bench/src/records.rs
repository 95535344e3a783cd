//! Numbered records, whose keys look random and whose values can be checked without a copy.

use xxhash_rust::xxh3::xxh3_64_with_seed;

/// A value starts with its revision, and then has at least one word that depends on its record.
pub const LEAST_VALUE_BYTES: usize = 16;

/// Turns numbers into keys and values.
#[derive(Clone, Debug)]
pub struct Records {
    /// What every key starts with. Sixteen hexadecimal digits follow.
    pub prefix: String,
    /// The size of each value: at least [`LEAST_VALUE_BYTES`].
    pub value_bytes: usize,
}

impl Records {
    /// The key of record `number`.
    pub fn key(&self, number: u64) -> String {
        let (mut key, word) =
            (String::with_capacity(self.prefix.len() + 16), word(number, u64::MAX));
        key.push_str(&self.prefix);
        // `format!` would take a tenth of a client's time.
        let digit =
            |place: u64| char::from(b"0123456789abcdef"[(word >> (4 * place)) as usize & 15]);
        key.extend((0..16).rev().map(digit));
        key
    }

    /// Replaces `value` with one that does not compress.
    pub fn fill(&self, number: u64, revision: u64, value: &mut Vec<u8>) {
        value.clear();
        for word in words(number, revision).take(self.value_bytes.div_ceil(8)) {
            value.extend_from_slice(&word.to_le_bytes());
        }
        value.truncate(self.value_bytes);
    }

    /// The value of record `number` at `revision`.
    pub fn value(&self, number: u64, revision: u64) -> Vec<u8> {
        let mut value = Vec::with_capacity(self.value_bytes.next_multiple_of(8));
        self.fill(number, revision, &mut value);
        value
    }

    /// Whether `value` is some revision of record `number`.
    pub fn is_value_of(&self, number: u64, value: &[u8]) -> bool {
        let (whole, rest) = value.as_chunks::<8>();
        let Some(&revision) = whole.first() else { return false };
        let mut expected = words(number, u64::from_le_bytes(revision)).map(u64::to_le_bytes);
        value.len() == self.value_bytes
            && whole.iter().all(|word| Some(*word) == expected.next())
            && expected.next().is_some_and(|last| last.starts_with(rest))
    }
}

fn words(number: u64, revision: u64) -> impl Iterator<Item = u64> {
    let seed = word(number, revision);
    std::iter::once(revision).chain((0..).map(move |place| word(place, seed)))
}

#[inline]
fn word(number: u64, seed: u64) -> u64 {
    xxh3_64_with_seed(&number.to_le_bytes(), seed)
}
