//! Filters on stored documents, and the payload indexes that speed them up.
//!
//! What a filter means is defined once, in `clewdb_protocol::filter`. An index only brackets that
//! answer between two sets, so it can make a filter slow but never wrong.

mod field;
mod index;
mod projection;
#[cfg(test)]
mod tests;

use clewdb_protocol::{DocId, Filter, Result};
pub use index::{Numbering, PayloadIndex, Selection};
pub(crate) use projection::project;

use super::record::DocumentRef;

/// Whether a stored document matches. Only the fields that the filter names are parsed.
pub fn matches(filter: &Filter, id: &DocId, document: &DocumentRef<'_>) -> Result<bool> {
    let payload = project(document, filter.fields()?)?;
    filter.matches(id, &payload, &|name| document.vector(name).is_some())
}
