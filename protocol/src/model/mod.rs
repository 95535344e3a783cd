//! What users store and ask for: keys, documents, schemas and queries.

mod batch;
mod condition;
mod document;
#[doc(hidden)]
pub mod filter;
mod hit;
mod id;
mod language;
mod options;
mod patch;
mod plan;
mod query;
mod range;
pub(crate) mod raw;
mod schema;
pub(crate) mod typed;

#[doc(hidden)]
pub use batch::Mutation;
pub use batch::{Batch, Entry};
pub use condition::{Condition, FailedCondition, RecordVersion, Versioned};
pub use document::{Document, IntoVector, Payload, Vectors};
pub use filter::Filter;
pub use hit::{Contribution, Hit};
pub use id::DocId;
pub use language::Language;
pub use options::{Consistency, Durability};
#[doc(hidden)]
pub use patch::Edit;
pub use patch::{Patch, Selector};
#[doc(hidden)]
pub use plan::{FUSION_CONSTANT, Prefetch, Sort};
pub use plan::{Fusion, Mmr, Order};
pub use query::Query;
#[doc(hidden)]
pub use query::{Ranking, Target};
pub use range::Range;
#[doc(hidden)]
pub use raw::{RawDocument, RawHit, RawPayload};
#[doc(hidden)]
pub use schema::SchemaChange;
pub use schema::{
    AliasChange, CollectionInfo, FieldKind, Metric, Quantization, Schema, TextSpec, VectorSpec,
};

/// Gives an enum of plain variants its lower-case names, through `Display` and `FromStr`.
macro_rules! named_variants {
    ($type:ident, $what:literal, { $($variant:ident => $name:literal),+ $(,)? }) => {
        impl std::fmt::Display for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(match self { $(Self::$variant => $name),+ })
            }
        }

        impl std::str::FromStr for $type {
            type Err = $crate::Error;

            fn from_str(name: &str) -> $crate::Result<Self> {
                match name.to_ascii_lowercase().as_str() {
                    $($name => Ok(Self::$variant),)+
                    _ => Err($crate::Error::invalid(format!(
                        "unknown {} {name:?}; use one of: {}", $what, [$($name),+].join(", ")
                    ))),
                }
            }
        }
    };
}
pub(crate) use named_variants;
