//! Version 2's commits, and the reads that give versions.

use super::VERSION;
use crate::commit::{
    Check, Commit, DocumentWrite, Expect, Item, VersionedDocument, VersionedValue,
};
use crate::request::SnapshotId;
use crate::version::Version;
use crate::wire::declare::{enums, structs};
use crate::{Bytes, DocId, Mutation, Range, RawDocument};

enums! {
    enum Item { Key(key: Bytes), Document(collection: String, id: DocId) }

    enum Expect { Absent, Present, Version(version: Version), Unchanged }

    enum DocumentWrite {
        Upsert(collection: String, document: RawDocument),
        Delete(collection: String, id: DocId),
    }
}

structs! {
    struct Check { item: Item, expect: Expect }

    struct Commit {
        snapshot: Option<SnapshotId>,
        checks: Vec<Check>,
        ranges: Vec<Range>,
        mutations: Vec<Mutation>,
        documents: Vec<DocumentWrite>,
        keep_expiry: bool,
    }

    struct VersionedValue { value: Bytes, version: Version, expires_at_ms: Option<u64> }

    struct VersionedDocument { document: RawDocument, version: Version }
}
