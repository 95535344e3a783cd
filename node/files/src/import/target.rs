//! The collection that is imported into: what it allows, and how it is made ready.
//!
//! An import may add a vector or a text index that a collection lacks, but never changes one.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::sync::Arc;

use clewdb_protocol::{
    Collection, Database, Document, Error, ErrorKind, FieldKind, Payload, Result, Schema, TextSpec,
};
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_128;

use super::ImportArgs;
use super::documents::{Documents, Specs};
use super::plan::Plan;
use crate::SchemaArgs;
use crate::load::Sink;

/// The metadata field with the fingerprint of the file whose rows were numbered from 0.
const NUMBERED_FILE: &str = "clewdb.import";

#[derive(Clone)]
pub struct Target {
    db: Database,
    collection: Collection,
    exists: bool,
    has_documents: bool,
    /// Empty if the collection does not exist.
    schema: Schema,
}

impl Target {
    pub async fn find(db: &Database, name: &str) -> Result<Self> {
        let collection = db.collection(name);
        let (exists, has_documents, schema) = match collection.info().await {
            Ok(info) => (true, info.documents != Some(0), info.schema),
            Err(error) if error.kind() == ErrorKind::NotFound => (false, false, Schema::new()),
            Err(error) => return Err(error),
        };
        Ok(Self { db: db.clone(), collection, exists, has_documents, schema })
    }

    pub fn vectors(&self) -> Specs {
        self.schema.vectors.clone()
    }

    /// The fields that have an index of any kind.
    pub fn indexed_fields(&self) -> impl Iterator<Item = &String> {
        self.text_fields().chain(self.schema.indexes.keys())
    }

    /// The fields that are indexed as strings.
    pub fn string_fields(&self) -> impl Iterator<Item = &String> {
        let indexes = self.schema.indexes.iter();
        let strings =
            indexes.filter(|(_, kind)| matches!(kind, FieldKind::Keyword | FieldKind::Text));
        self.text_fields().chain(strings.map(|(path, _)| path))
    }

    fn text_fields(&self) -> impl Iterator<Item = &String> {
        self.schema.texts.values().flat_map(|spec| &spec.fields)
    }

    /// Refuses flags that contradict the collection, or that would have no effect.
    pub fn check_flags(&self, flags: &SchemaArgs, plan: &Plan) -> Result<()> {
        if let Some(spec) = self.schema.vectors.get(&plan.vector_name) {
            self.agree("--dim", flags.dim, spec.dim)?;
            self.agree("--metric", flags.metric, spec.metric)?;
            self.agree("--quantization", flags.quantization, spec.quantization)?;
        } else if let Some(dim) = flags.dim {
            Schema::new().vector(dim, Default::default()).validate()?;
        }
        let listed =
            |fields: &[String]| format!("{:?}", Vec::from_iter(BTreeSet::from_iter(fields)));
        match self.schema.texts.get("") {
            Some(spec) => {
                let text = (!plan.text.is_empty()).then(|| listed(&plan.text_paths));
                self.agree("--text", text, listed(&spec.fields))?;
                self.agree("--language", flags.language, spec.language)
            }
            None => flags.check_language(),
        }
    }

    fn agree<T: PartialEq + Display>(&self, flag: &str, given: Option<T>, actual: T) -> Result<()> {
        match given {
            Some(given) if given != actual => Err(Error::invalid(format!(
                "{flag} {given} contradicts the collection {:?}, which has {actual}; leave the \
                 flag out, or import into a new collection",
                self.collection.name()
            ))),
            _ => Ok(()),
        }
    }

    /// Refuses to add an unnamed vector beside named ones, where searches would not look for it.
    pub fn check_default_vector(&self) -> Result<()> {
        if self.schema.vectors.is_empty() || self.schema.vectors.contains_key("") {
            return Ok(());
        }
        Err(Error::invalid(format!(
            "the collection's vectors are named {:?}; choose one with --vector-name, or pass \
             --vector-name \"\" to add an unnamed one",
            Vec::from_iter(self.schema.vectors.keys())
        )))
    }

    /// Refuses to number rows from 0 over documents that came from anywhere else.
    pub fn check_numbering(&self, fingerprint: &str) -> Result<()> {
        let resumes = self.schema.metadata.get(NUMBERED_FILE).is_some_and(|own| own == fingerprint);
        if resumes || !self.has_documents {
            return Ok(());
        }
        Err(Error::invalid(format!(
            "the rows have no id, and numbering them from 0 could overwrite documents in {:?}; \
             name their id with --id-field, or pass --id-offset N with N above the ids in use",
            self.collection.name()
        )))
    }

    /// Creates or extends the collection. The fingerprint is recorded before any row is stored.
    pub async fn prepare(
        self,
        args: &ImportArgs,
        documents: &Documents,
        fingerprint: Option<String>,
    ) -> Result<DocumentSink> {
        let fields = &documents.plan().text_paths;
        let text = (!fields.is_empty() && !self.schema.texts.contains_key("")).then(|| {
            let spec = TextSpec::new(fields);
            args.schema.language.map_or(spec.clone(), |language| spec.language(language))
        });
        let metadata =
            Payload::from_iter(fingerprint.map(|hash| (NUMBERED_FILE.into(), hash.into())));
        let sink = DocumentSink { collection: self.collection, undeclared: documents.undeclared() };
        if !self.exists {
            let mut schema = Schema::new();
            schema.vectors = std::mem::take(&mut *sink.undeclared.lock());
            schema.texts.extend(text.map(|spec| (String::new(), spec)));
            schema.metadata = metadata;
            self.db.create_collection(sink.collection.name(), schema).await?;
            return Ok(sink);
        }
        if let Some(spec) = text {
            sink.collection.create_text_index("", spec).await?;
        }
        if metadata.iter().any(|(name, value)| self.schema.metadata.get(name) != Some(value)) {
            sink.collection.set_metadata(metadata).await?;
        }
        sink.declare().await.map(|()| sink)
    }
}

pub struct DocumentSink {
    collection: Collection,
    undeclared: Arc<Mutex<Specs>>,
}

impl DocumentSink {
    /// Two batches may both add a vector, which is harmless. Neither goes on before it is there.
    async fn declare(&self) -> Result<()> {
        let undeclared = self.undeclared.lock().clone();
        for (name, spec) in undeclared {
            self.collection.add_vector(&name, spec).await?;
            self.undeclared.lock().remove(&name);
        }
        Ok(())
    }
}

impl Sink for DocumentSink {
    type Item = Document;

    fn identity(document: &Document) -> u128 {
        xxh3_128(&document.id.to_bytes())
    }

    async fn write(&self, documents: &[Document]) -> Result<()> {
        self.declare().await?;
        self.collection.upsert(documents.to_vec()).await
    }
}
