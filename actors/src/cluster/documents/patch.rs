//! What a partial update does to one document.
//!
//! The payload stays text, and each change copies it once. So steps that follow each other at one
//! place are made into one change.

use std::borrow::Cow;

use clewdb_protocol::filter::{Change, FieldPath, Members, Step, rewrite};
use clewdb_protocol::json::Json;
use clewdb_protocol::{
    Edit, Error, Patch, RawDocument, RawPayload, Result, Schema, limits, memory,
};

use super::job::Job;
use crate::search::record;

/// The most bytes that the changes to one document may copy. They take a few seconds.
const MOST_WORK: usize = 1 << 30;

/// A patch that a document of the collection can take.
pub(super) struct Plan<'p> {
    patch: &'p Patch,
    /// The payload to start from, if it is replaced.
    replacement: Option<&'p RawPayload>,
    changes: Vec<(Vec<Step>, Change<'p>)>,
}

/// A change whose fields are still being collected.
enum Draft<'p> {
    Merge(Vec<Fields<'p>>),
    Other(Change<'p>),
}

enum Fields<'p> {
    Of(&'p RawPayload),
    Removed(String),
}

impl<'p> Plan<'p> {
    /// Refuses a patch that no document of this schema could take.
    pub(super) fn new(patch: &'p Patch, schema: &Schema) -> Result<Self> {
        let (mut replacement, mut drafts) = (None, Vec::new());
        for edit in &patch.edits {
            let (steps, draft) = match edit {
                Edit::Merge { under, fields } => {
                    let steps = under.as_deref().map(steps_of).transpose()?;
                    (steps.unwrap_or_default(), Draft::Merge(vec![Fields::Of(fields)]))
                }
                Edit::Remove(path) => match &steps_of(path)?[..] {
                    [Step::Key(name)] => {
                        (Vec::new(), Draft::Merge(vec![Fields::Removed(name.to_string())]))
                    }
                    steps => (steps.to_vec(), Draft::Other(Change::Remove)),
                },
                Edit::SetPath(path, field) => {
                    let value =
                        field.json().members().next().map_or(Json::NULL, |(_, value)| value);
                    (steps_of(path)?, Draft::Other(Change::Set(value)))
                }
                Edit::Replace(payload) => {
                    (replacement, drafts) = (Some(payload), Vec::new());
                    continue;
                }
                Edit::SetVector(name, vector) => {
                    record::check_vector(schema, name, vector)?;
                    continue;
                }
                Edit::RemoveVector(_) => continue,
            };
            match (drafts.last_mut(), draft) {
                (Some((place, Draft::Merge(all))), Draft::Merge(more)) if *place == steps => {
                    all.extend(more);
                }
                (_, draft) => drafts.push((steps, draft)),
            }
        }
        let changes = drafts.into_iter().map(|(steps, draft)| Ok((steps, draft.finish()?)));
        Ok(Self { patch, replacement, changes: changes.collect::<Result<_>>()? })
    }

    /// Applies the patch, and refuses a result that is past a limit.
    pub(super) async fn apply(&self, job: &Job<'_>, document: &mut RawDocument) -> Result<()> {
        if let Some(payload) = self.replacement {
            document.payload = payload.clone();
        }
        let mut work = 0;
        for (done, (steps, change)) in (1..).zip(&self.changes) {
            document.payload = rewrite(&document.payload, steps, change)?;
            let size = document.payload.text().len();
            if !steps.is_empty() {
                limits::check_bytes("the document", size, limits::VALUE_BYTES)?;
            }
            work += size;
            if work + size * (self.changes.len() - done) > MOST_WORK {
                return Err(Error::invalid(
                    "the update changes too many paths of so large a document; split it",
                ));
            }
            job.pace(size * (1 + steps.len())).await;
        }
        for edit in &self.patch.edits {
            match edit {
                Edit::SetVector(name, vector) => {
                    document.vectors.insert(name.clone(), vector.clone());
                }
                Edit::RemoveVector(name) => _ = document.vectors.remove(name),
                _ => {}
            }
        }
        document.validate().map(drop)
    }
}

impl<'p> Draft<'p> {
    fn finish(self) -> Result<Change<'p>> {
        let members = |fields: Fields<'p>| {
            let (object, removed) = match fields {
                Fields::Of(payload) => (payload.json(), None),
                Fields::Removed(name) => (Json::NULL, Some((Cow::Owned(name), Json::NULL))),
            };
            Members::of(object).chain(removed)
        };
        match self {
            Self::Merge(all) => Members::new(all.into_iter().flat_map(members)).map(Change::Merge),
            Self::Other(change) => Ok(change),
        }
    }
}

fn steps_of(path: &str) -> Result<Vec<Step>> {
    let steps: Vec<_> = path.parse::<FieldPath>()?.steps().collect();
    memory::charge(path.len() + 2 * size_of_val(&steps[..])).map(|()| steps)
}
