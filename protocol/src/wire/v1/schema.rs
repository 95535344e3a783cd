//! Version 1's descriptions of collections. All but the changes to aliases travel as JSON.

use std::collections::BTreeMap;

use super::VERSION;
use crate::wire::declare::{enums, names, structs};
use crate::{
    AliasChange, CollectionInfo, FieldKind, Language, Metric, Payload, Quantization, Schema,
    SchemaChange, TextSpec, VectorSpec,
};

structs! {
    #[serde(deny_unknown_fields)]
    struct Schema {
        vectors: BTreeMap<String, VectorSpec>,
        texts: BTreeMap<String, TextSpec>,
        indexes: BTreeMap<String, FieldKind>,
        metadata: Payload,
    }

    #[serde(deny_unknown_fields)]
    struct VectorSpec {
        dim: usize,
        metric: Metric,
        quantization: Quantization,
        m: usize,
        ef_construction: usize,
    }

    #[serde(deny_unknown_fields)]
    struct TextSpec { fields: Vec<String>, language: Language }

    struct CollectionInfo {
        name: String,
        aliases: Vec<String>,
        #[serde(skip_serializing_if = "Outgoing::is_none")]
        documents: Option<u64>,
        #[serde(skip_serializing_if = "Outgoing::is_none")]
        backlog: Option<u64>,
        schema: Schema,
    }
}

enums! {
    #[serde(rename_all = "snake_case")]
    enum SchemaChange {
        AddVector(name: String, spec: VectorSpec),
        SetText(name: String, spec: TextSpec),
        DropText(name: String),
        SetIndex(path: String, kind: FieldKind),
        DropIndex(path: String),
        MergeMetadata(fields: Payload);
        lacks ReindexVectors => "a change of a vector's index"
    }

    enum AliasChange {
        Set { alias: String, collection: String },
        Remove(alias: String),
        Rename { from: String, to: String },
    }
}

names! {
    enum Metric { Cosine, L2, Dot }

    enum Quantization { None, Sq8, Pq }

    enum FieldKind { Keyword, Integer, Float, Bool, Datetime, Uuid, Text }

    enum Language {
        None, Arabic, Danish, Dutch, English, Finnish, French, German, Greek, Hungarian, Italian,
        Norwegian, Portuguese, Romanian, Russian, Spanish, Swedish, Tamil, Turkish,
    }
}
