//! Creating a collection from any number of programs that start together.

use crate::completion::persist;
use crate::{Collection, Database, Error, ErrorKind, Result, Schema};

impl Database {
    /// The collection with this name or alias, which is created with `schema` if there is none.
    ///
    /// ```no_run
    /// # async fn example(db: clewdb_protocol::Database) -> clewdb_protocol::Result<()> {
    /// let schema = clewdb_protocol::Schema::new().text("title");
    /// let tickets = db.create_collection_if_absent("tickets", schema).await?;
    /// # Ok(())
    /// # }
    /// ```
    ///
    /// # Errors
    /// `Conflict`, naming the difference, if the collection exists and lacks one of the vectors or
    /// indexes of `schema`. It may have more of them, other metadata, and other graph settings or codes.
    pub async fn create_collection_if_absent(
        &self,
        name: &str,
        schema: Schema,
    ) -> Result<Collection> {
        super::require_runtime()?;
        schema.validate()?;
        let (collection, wanted) = (self.collection(name), &schema);
        let find_or_create = || async {
            match collection.schema().await {
                Err(error) if error.kind() == ErrorKind::NotFound => {
                    self.create_collection(name, wanted.clone()).await.map(|_| None)
                }
                found => found.map(Some),
            }
        };
        // Another program has created it meanwhile, and this node will soon have heard.
        let lost_race = |error: &Error| error.kind() == ErrorKind::Conflict;
        let found = persist(self.options.timeout, lost_race, find_or_create).await?;
        match found.and_then(|found| first_lacking(&found, wanted)) {
            None => Ok(collection),
            Some(part) => Err(Error::conflict(format!(
                "the collection {name:?} exists, and lacks {part} as this schema declares it; change \
                 the collection, or choose another name"
            ))),
        }
    }
}

fn first_lacking(found: &Schema, wanted: &Schema) -> Option<String> {
    let named = |what, name: &str| match name {
        "" => format!("the default {what}"),
        name => format!("the {what} {name:?}"),
    };
    let vector = wanted.vectors.iter().find(|(name, spec)| {
        found.vectors.get(*name).is_none_or(|it| (it.dim, it.metric) != (spec.dim, spec.metric))
    });
    let text = wanted.texts.iter().find(|(name, spec)| found.texts.get(*name) != Some(spec));
    let index = wanted.indexes.iter().find(|(path, kind)| found.indexes.get(*path) != Some(kind));
    (vector.map(|(name, _)| named("vector", name)))
        .or_else(|| text.map(|(name, _)| named("text index", name)))
        .or_else(|| index.map(|(path, _)| named("index", path)))
}
