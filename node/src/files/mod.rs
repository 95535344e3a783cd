//! Users' files: `import` and `export` of documents and keys, and the query files of `search`.

mod schema_args;
mod stdout;

use std::path::{Path, PathBuf};

use clewdb_protocol::{Database, Entry, Error, Result};
pub use schema_args::SchemaArgs;
pub use stdout::Stdout;

macro_rules! command {
    ($($name:ident),*) => {$(
        /// Arguments of a command.
        #[derive(Clone, Debug, clap::Args)]
        pub struct $name {
            /// The file
            pub file: PathBuf,
        }

        impl $name {
            /// Runs the command.
            pub async fn run(self, _db: &Database, _json: bool) -> Result<()> {
                Err(Error::unsupported("this command is not built yet"))
            }
        }
    )*};
}
command!(ImportArgs, ExportArgs, ImportKeysArgs, ExportKeysArgs);

/// An entry as one line of JSON, without the newline.
pub fn entry_line(entry: &Entry) -> String {
    format!("{entry:?}")
}

/// One query of a batch search.
#[derive(Clone, Debug, PartialEq)]
pub struct FileQuery {
    /// Its id, or its row number.
    pub id: clewdb_protocol::DocId,
    /// Its text.
    pub text: Option<String>,
    /// Its vector.
    pub vector: Option<Vec<f32>>,
}

/// The queries of `search --queries FILE --query-vectors FILE`.
#[derive(Debug)]
pub struct QueryFiles(());

impl QueryFiles {
    /// Opens either file or both.
    pub async fn open(_queries: Option<&Path>, _vectors: Option<&Path>) -> Result<Self> {
        Err(Error::unsupported("query files are not built yet"))
    }

    /// The next query.
    pub async fn next(&mut self) -> Option<Result<FileQuery>> {
        None
    }
}
