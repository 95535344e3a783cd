//! Users' files: `import` and `export` of documents and keys, and the query files of `search`.
//!
//! `read` turns any format into rows, `import` decides what their fields mean, and `load` moves the
//! result into a [`Database`](clewdb_protocol::Database). Memory stays bounded whatever the file's
//! size, and what is ambiguous is an error that names the flag which settles it.

mod export;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
mod id;
mod import;
mod keys;
mod load;
mod nested;
mod number;
mod queries;
mod read;
mod schema_args;
mod stdout;
#[cfg(test)]
mod tests;
mod vector;

pub use export::ExportArgs;
pub use import::ImportArgs;
pub use keys::{ExportKeysArgs, ImportKeysArgs, entry_line};
pub use load::Progress;
pub use queries::{FileQuery, QueryFiles};
pub use schema_args::SchemaArgs;
pub use stdout::Stdout;
