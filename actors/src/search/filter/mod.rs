//! Filters on stored documents, and the payload indexes that speed them up.
//!
//! What a filter means is defined once, in `clewdb_protocol::filter`. An index only brackets that
//! answer between two sets, so it can make a filter slow but never wrong.

mod facts;
mod field;
mod index;
#[cfg(test)]
mod tests;

use clewdb_protocol::filter::Kinds;
use clewdb_protocol::{DocId, Filter, Result};
pub use index::{Numbering, PayloadIndex, Selection};

use super::record::DocumentRef;

/// Whether a stored document matches, in a collection whose payload indexes are of these `kinds`.
pub fn matches(
    filter: &Filter,
    kinds: &Kinds,
    id: &DocId,
    document: &DocumentRef<'_>,
) -> Result<bool> {
    filter.matches_text(id, document.payload_json(), &|name| document.vector(name).is_some(), kinds)
}
