//! The sizes past which a request is refused with [`Invalid`](crate::ErrorKind::Invalid).

use serde_json::Value;

use crate::{Error, Result};

/// Bytes in a key.
pub const KEY_BYTES: usize = 16 << 10;
/// Bytes in a document's id.
pub const ID_BYTES: usize = 1 << 10;
/// Bytes in a value, or in a document's vectors and payload together.
pub const VALUE_BYTES: usize = 16 << 20;
/// Bytes in one request, transaction or reply.
pub const REQUEST_BYTES: usize = 64 << 20;
/// Keys, documents or ids in one request or transaction.
pub const REQUEST_ITEMS: usize = 1 << 20;
/// Ranges that one serializable transaction scans.
pub const RANGES: usize = 1_024;
/// Numbers in a vector.
pub const DIMENSIONS: usize = 16_384;
/// Levels of nesting in a payload or a filter.
pub const NESTING: usize = 64;
/// Hits that a search ranks: its offset plus its limit.
pub const HITS: usize = 10_000;
/// The breadth of a graph search.
pub const EF: usize = 100_000;
/// Queries in one batch.
pub const QUERIES: usize = 1_024;
/// Rankings that one query fuses.
pub const RANKINGS: usize = 16;
/// Stages in one query: itself and all the prefetches below it. A stage with several rankings counts
/// once for each.
pub const STAGES: usize = 64;
/// Multiplications for maximal marginal relevance in one stage: its candidates times its offset plus
/// limit times its dimensions. They take about a second.
pub const MMR_WORK: usize = 1 << 30;
/// Steps in one partial update.
pub const PATCH_STEPS: usize = 4_096;
/// Bytes in the text of a query.
pub const QUERY_TEXT_BYTES: usize = 64 << 10;
/// Bytes in the name of a collection, alias, vector, index or node.
pub const NAME_BYTES: usize = 255;
/// Bytes in a collection's schema, as JSON.
pub const SCHEMA_BYTES: usize = 64 << 10;

/// Refuses `size` bytes of `what` if that is more than `limit`.
#[doc(hidden)]
pub fn check_bytes(what: &str, size: usize, limit: usize) -> Result<()> {
    if size <= limit {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "{what} is {size} bytes, over the limit of {}; make it smaller or split it",
        in_units(limit)
    )))
}

/// Refuses a count above `limit`.
#[doc(hidden)]
pub fn check_count(what: &str, count: usize, limit: usize) -> Result<()> {
    if count <= limit {
        return Ok(());
    }
    Err(Error::invalid(format!("{what} is {count}, over the limit of {limit}")))
}

/// Refuses more than [`REQUEST_ITEMS`].
#[doc(hidden)]
pub fn check_items(count: usize) -> Result<()> {
    check_count("the number of items in the request", count, REQUEST_ITEMS)
}

/// Refuses a name that is empty, too long or holds a control character or a slash.
#[doc(hidden)]
pub fn check_name(what: &str, name: &str) -> Result<()> {
    check_bytes(what, name.len(), NAME_BYTES)?;
    if name.is_empty() || name.chars().any(|c| c.is_control() || c == '/') {
        return Err(Error::invalid(format!(
            "{what} {name:?} must not be empty, or hold a slash or a control character"
        )));
    }
    Ok(())
}

/// Refuses JSON nested more than [`NESTING`] levels, `depth` of which lie above `value`.
#[doc(hidden)]
pub fn check_nesting(value: &Value, depth: usize) -> Result<()> {
    match value {
        Value::Array(_) | Value::Object(_) if depth >= NESTING => Err(too_deep()),
        Value::Array(items) => items.iter().try_for_each(|item| check_nesting(item, depth + 1)),
        Value::Object(map) => map.values().try_for_each(|item| check_nesting(item, depth + 1)),
        _ => Ok(()),
    }
}

/// The refusal of JSON that is nested more than [`NESTING`] levels.
#[doc(hidden)]
pub fn too_deep() -> Error {
    Error::invalid(format!("JSON is nested deeper than the limit of {NESTING} levels"))
}

/// The place and value of the first number that is not finite.
#[doc(hidden)]
pub fn first_not_finite(vector: &[f32]) -> Option<(usize, f32)> {
    // A pass that cannot stop early is vectorised.
    if vector.iter().fold(true, |all, number| all & number.is_finite()) {
        return None;
    }
    vector.iter().copied().enumerate().find(|(_, number)| !number.is_finite())
}

fn in_units(bytes: usize) -> String {
    match bytes.trailing_zeros() {
        20.. => format!("{} MiB", bytes >> 20),
        10.. => format!("{} KiB", bytes >> 10),
        _ => format!("{bytes} bytes"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refusal_names_the_limit() {
        assert!(check_bytes("the value", VALUE_BYTES, VALUE_BYTES).is_ok());
        let error = check_bytes("the value", VALUE_BYTES + 1, VALUE_BYTES).unwrap_err();
        assert!(error.message().contains("16 MiB"), "{error}");
    }

    #[test]
    fn nesting_is_allowed_up_to_the_limit_exactly() {
        let nested = |levels| (0..levels).fold(Value::Null, |inner, _| Value::Array(vec![inner]));
        assert!(check_nesting(&nested(NESTING), 0).is_ok());
        assert!(check_nesting(&nested(NESTING + 1), 0).is_err());
    }
}
