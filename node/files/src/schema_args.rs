//! The flags that describe a collection, shared by `collection create` and `import`.

use clewdb_protocol::{Error, Language, Metric, Quantization, Result, Schema, VectorSpec};

/// What a collection indexes.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct SchemaArgs {
    /// How many numbers each vector has (import infers it)
    #[arg(long, value_name = "N")]
    pub dim: Option<usize>,
    /// How vectors are compared: cosine (the default), l2 or dot
    #[arg(long)]
    pub metric: Option<Metric>,
    /// A field to index for text search; repeat it to search several as one text
    #[arg(long, value_name = "FIELD")]
    pub text: Vec<String>,
    /// The stemmer and stop words for the text: english (the default), german, ..., or none
    #[arg(long)]
    pub language: Option<Language>,
    /// The codes that vector search walks on: none, sq8 (the default) or pq
    #[arg(long)]
    pub quantization: Option<Quantization>,
}

impl SchemaArgs {
    /// The schema of a new collection. A flag that would have no effect is refused.
    pub fn schema(&self) -> Result<Schema> {
        let mut schema = self.text.iter().fold(Schema::new(), Schema::text);
        match self.dim {
            Some(dim) => schema = schema.named_vector("", self.vector_spec(dim)),
            None if self.metric.is_some() || self.quantization.is_some() => {
                return Err(Error::invalid(
                    "--metric and --quantization apply to vectors; give their length with --dim",
                ));
            }
            None => {}
        }
        self.check_language()?;
        let schema = self.language.into_iter().fold(schema, Schema::language);
        schema.validate().map(|()| schema)
    }

    pub(super) fn check_language(&self) -> Result<()> {
        if self.language.is_some() && self.text.is_empty() {
            return Err(Error::invalid("--language applies to text; name a field with --text"));
        }
        Ok(())
    }

    pub(super) fn vector_spec(&self, dim: usize) -> VectorSpec {
        VectorSpec::new(dim, self.metric.unwrap_or_default())
            .quantization(self.quantization.unwrap_or_default())
    }
}
