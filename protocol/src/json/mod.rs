//! JSON as text. A tree of small values takes up to 90 times the memory of its text, so a node keeps
//! payloads as bytes and walks them, and counts the memory of whatever else it parses.

mod fields;
mod metered;
mod normalize;
#[cfg(test)]
mod tests;
mod text;

use serde_json::Value;

pub use self::fields::{Fields, Lookup};
pub(crate) use self::metered::refuse;
pub use self::metered::{Metered, charge, parse, refusal_or};
pub(crate) use self::normalize::normalize;
pub use self::text::{Json, Token};
use crate::Payload;
use crate::memory::ALLOCATION_OVERHEAD;

/// The entries in one node of a `BTreeMap`. The first entry allocates them all.
const NODE_ENTRIES: usize = 11;

/// About the memory of a `BTreeMap` with `entries` of `entry_bytes` each.
pub const fn map_size(entries: usize, entry_bytes: usize) -> usize {
    match entries {
        0 => 0,
        1..=NODE_ENTRIES => NODE_ENTRIES * entry_bytes + ALLOCATION_OVERHEAD,
        // A node is at least half full.
        _ => (NODE_ENTRIES + 2 * entries) * entry_bytes,
    }
}

/// About the memory that a tree takes beside its root. Its nesting must have been checked.
pub fn tree_size(value: &Value) -> usize {
    match value {
        Value::String(text) => text.len() + ALLOCATION_OVERHEAD,
        Value::Array(items) => {
            items.capacity() * size_of::<Value>() + items.iter().map(tree_size).sum::<usize>()
        }
        Value::Object(fields) => object_size(fields),
        Value::Null | Value::Bool(_) | Value::Number(_) => 0,
    }
}

/// Like [`tree_size`], for an object.
pub fn object_size(fields: &Payload) -> usize {
    let member =
        |(name, value): (&String, &Value)| name.len() + ALLOCATION_OVERHEAD + tree_size(value);
    map_size(fields.len(), size_of::<(String, Value)>()) + fields.iter().map(member).sum::<usize>()
}
