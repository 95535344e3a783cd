//! The `export` command.

use clewdb_protocol::{Database, Result};

use super::Stdout;
use super::nested::Line;

/// Print a collection's documents as JSON Lines that `import` reads back without loss
#[derive(Clone, Debug, clap::Args)]
pub struct ExportArgs {
    /// The collection
    pub collection: String,
}

impl ExportArgs {
    /// Prints the documents in id order. The output is JSON with or without `--json`.
    pub async fn run(self, db: &Database, _json: bool) -> Result<()> {
        let mut out = Stdout::new();
        self.export(db, |line| out.json(line)).await?;
        out.flush()
    }

    pub(super) async fn export(
        self,
        db: &Database,
        mut write: impl FnMut(&Line<'_>) -> Result<()>,
    ) -> Result<()> {
        let collection = db.collection(&self.collection);
        let (schema, mut documents) = (collection.schema().await?, collection.documents());
        while let Some(document) = documents.next().await {
            write(&Line::new(&document?, &schema))?;
        }
        Ok(())
    }
}
