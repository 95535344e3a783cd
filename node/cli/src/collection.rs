//! `collection`: creating, listing, showing, indexing, thinning and dropping.

use clap::Subcommand;
use clewdb_protocol::{CollectionInfo, Database, FieldKind, Result};
use serde_json::json;

use super::output::{self, printable};
use clewdb_files::SchemaArgs;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Create a collection
    #[command(after_help = "Example:\n  clewdb collection create papers --dim 384 --text title")]
    Create {
        name: String,
        #[command(flatten)]
        schema: SchemaArgs,
    },
    /// List the collections
    #[command(after_help = "Example:\n  clewdb collection list")]
    List,
    /// Show a collection's size and schema
    #[command(after_help = "Example:\n  clewdb collection show papers --json")]
    Show { name: String },
    /// Index a payload field, to make filters on it fast
    #[command(after_help = "Example:\n  clewdb collection index papers year --kind integer")]
    Index {
        name: String,
        /// The field's path, such as author.name
        field: String,
        /// keyword, integer, float, bool, datetime, uuid or text
        #[arg(long, default_value = "keyword")]
        kind: FieldKind,
    },
    /// Delete the documents that match a filter
    #[command(
        after_help = "Example:\n  clewdb collection delete papers --filter '{\"must\": [{\"has_id\": [7]}]}'"
    )]
    Delete {
        name: String,
        #[arg(long, value_name = "JSON")]
        filter: String,
    },
    /// Drop a collection and all its documents
    #[command(after_help = "Example:\n  clewdb collection drop papers")]
    Drop { name: String },
}

impl Command {
    pub(super) async fn run(self, db: &Database, json: bool) -> Result<()> {
        let done = |verb: &str, name: &str| {
            output::report(json, &json!({"name": name}), format_args!("{verb} {}", printable(name)))
        };
        match self {
            Self::Create { name, schema } => {
                db.create_collection(&name, schema.schema()?).await?;
                done("created", &name)
            }
            Self::List => db
                .collections()
                .await?
                .iter()
                .try_for_each(|info| output::report(json, info, printable(&info.name))),
            Self::Show { name } => {
                let info = db.collection(&name).info().await?;
                output::report(json, &info, describe(&info))
            }
            Self::Index { name, field, kind } => {
                db.collection(&name).create_index(&field, kind).await?;
                done("indexed", &name)
            }
            Self::Delete { name, filter } => {
                db.collection(&name).delete_where(filter.parse()?).await?;
                done("deleted the matches in", &name)
            }
            Self::Drop { name } => {
                db.drop_collection(&name).await?;
                done("dropped", &name)
            }
        }
    }
}

fn describe(info: &CollectionInfo) -> String {
    let label = |kind: &str, name: &str| format!("{kind} {name}").trim_end().to_owned();
    let mut rows = vec![["documents".to_owned(), info.documents.unwrap_or(0).to_string()]];
    rows.extend(info.aliases.iter().map(|alias| ["alias".to_owned(), alias.clone()]));
    for (name, spec) in &info.schema.vectors {
        let about = format!("{} dimensions, {}, {}", spec.dim, spec.metric, spec.quantization);
        rows.push([label("vector", name), about]);
    }
    for (name, spec) in &info.schema.texts {
        rows.push([label("text", name), format!("{} ({})", spec.fields.join(", "), spec.language)]);
    }
    rows.extend(
        info.schema.indexes.iter().map(|(path, kind)| [label("index", path), kind.to_string()]),
    );
    output::table(["collection", &info.name], rows)
}
