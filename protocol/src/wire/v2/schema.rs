//! Version 2's changes to a collection's schema, which travel as JSON.

use std::collections::BTreeMap;

use super::VERSION;
use crate::wire::declare::{enums, unchanged};
use crate::{FieldKind, Payload, SchemaChange, TextSpec, VectorSpec};

enums! {
    #[serde(rename_all = "snake_case")]
    enum SchemaChange {
        AddVector(name: String, spec: VectorSpec),
        SetText(name: String, spec: TextSpec),
        DropText(name: String),
        SetIndex(path: String, kind: FieldKind),
        DropIndex(path: String),
        MergeMetadata(fields: Payload),
        ReindexVectors(specs: BTreeMap<String, VectorSpec>),
    }
}

unchanged! { FieldKind, TextSpec, VectorSpec }
