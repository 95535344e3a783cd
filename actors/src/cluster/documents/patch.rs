//! What a partial update does to one document.

use clewdb_protocol::filter::{FieldPath, merge_fields};
use clewdb_protocol::{Document, Edit, Patch, Result, Schema};

use crate::search::record;

/// Refuses a patch that no document of this schema could take.
pub(super) fn check(patch: &Patch, schema: &Schema) -> Result<()> {
    patch.edits.iter().try_for_each(|edit| match edit {
        Edit::Merge { under: Some(path), .. } | Edit::Remove(path) => {
            path.parse::<FieldPath>().map(drop)
        }
        Edit::SetVector(name, vector) => record::check_vector(schema, name, vector).map(drop),
        Edit::Merge { under: None, .. } | Edit::Replace(_) | Edit::RemoveVector(_) => Ok(()),
    })
}

/// Applies a patch that has passed [`check`], and refuses a result that is past a limit.
pub(super) fn apply(patch: &Patch, document: &mut Document) -> Result<()> {
    for edit in &patch.edits {
        let Document { payload, vectors, .. } = document;
        match edit {
            Edit::Merge { under: None, fields } => merge_fields(payload, fields),
            Edit::Merge { under: Some(path), fields } => {
                path.parse::<FieldPath>()?.merge_fields(payload, fields)?;
                // A path through an array multiplies what it writes.
                document.validate()?;
            }
            Edit::Replace(fields) => payload.clone_from(fields),
            Edit::Remove(path) => path.parse::<FieldPath>()?.remove(payload),
            Edit::SetVector(name, vector) => _ = vectors.insert(name.clone(), vector.clone()),
            Edit::RemoveVector(name) => _ = vectors.remove(name),
        }
    }
    document.validate().map(drop)
}
