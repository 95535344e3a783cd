//! The blocking form of each operation.

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Blocking;
use crate::database::transact::Attempts;
use crate::database::transaction::Isolation;
use crate::{
    AliasChange, Batch, Bytes, Collection, CollectionInfo, Condition, Consistency, Database, DocId,
    Document, Documents, Durability, Error, FieldKind, Filter, Hit, Order, Patch, Payload, Query,
    Range, RecordVersion, Result, Scan, Schema, Selector, Snapshot, TextSpec, Transaction,
    VectorSpec, Versioned,
};

/// Declares methods that call those of `$type` with the same names. The word in front says how:
/// `waits` for the result, `guards` a read through `&mut self`, `opens` a handle by waiting, `gives`
/// one at once, or `narrows` a stream.
macro_rules! mirror {
    ($type:ident: $(
        $how:ident $name:ident $([$($generics:tt)+])? ($($arg:ident: $input:ty),*) -> $output:ty;
    )+) => {
        impl Blocking<$type> {$(
            mirror!(@$how [concat!("See [`", stringify!($type), "::", stringify!($name), "`].")]
                $name [$($($generics)+)?] ($($arg: $input),*) $output);
        )+}
    };
    (@waits [$doc:expr] $name:ident [$($generics:tt)*] ($($arg:ident: $input:ty),*) $output:ty) => {
        #[doc = $doc]
        pub fn $name<$($generics)*>(&self, $($arg: $input),*) -> Result<$output> {
            self.runtime.wait(self.inner.$name($($arg),*))?
        }
    };
    (@guards [$doc:expr] $name:ident [$($generics:tt)*] ($($arg:ident: $input:ty),*) $output:ty) => {
        #[doc = $doc]
        pub fn $name<$($generics)*>(&mut self, $($arg: $input),*) -> Result<$output> {
            self.runtime.wait(self.inner.$name($($arg),*))?
        }
    };
    (@opens [$doc:expr] $name:ident [] ($($arg:ident: $input:ty),*) $output:ty) => {
        #[doc = $doc]
        pub fn $name(&self, $($arg: $input),*) -> Result<Blocking<$output>> {
            Ok(self.wrap(self.runtime.wait(self.inner.$name($($arg),*))??))
        }
    };
    (@gives [$doc:expr] $name:ident [] ($($arg:ident: $input:ty),*) $output:ty) => {
        #[doc = $doc]
        #[must_use]
        pub fn $name(&self, $($arg: $input),*) -> Blocking<$output> {
            self.wrap(self.inner.$name($($arg),*))
        }
    };
    (@narrows [$doc:expr] $name:ident [] ($($arg:ident: $input:ty),*) $output:ty) => {
        #[doc = $doc]
        #[must_use]
        pub fn $name(self, $($arg: $input),*) -> $output {
            self.map(|stream| stream.$name($($arg),*))
        }
    };
}

mirror! { Database:
    gives with_consistency(consistency: Consistency) -> Database;
    gives with_durability(durability: Durability) -> Database;
    gives with_timeout(timeout: Duration) -> Database;
    waits get(key: impl AsRef<[u8]>) -> Option<Bytes>;
    waits get_many(keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Vec<Option<Bytes>>;
    waits get_versioned(key: impl AsRef<[u8]>) -> Option<Versioned<Bytes>>;
    waits get_many_versioned(keys: impl IntoIterator<Item = impl AsRef<[u8]>>)
        -> Vec<Option<Versioned<Bytes>>>;
    waits get_json[T: DeserializeOwned](key: impl AsRef<[u8]>) -> Option<T>;
    waits put(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> ();
    waits put_with_ttl(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>, ttl: Duration) -> ();
    waits put_many(pairs: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>) -> ();
    waits put_json(key: impl AsRef<[u8]>, value: &(impl Serialize + ?Sized)) -> ();
    waits put_if(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>, condition: impl Into<Condition>)
        -> RecordVersion;
    waits put_with_ttl_if(
        key: impl AsRef<[u8]>, value: impl AsRef<[u8]>, ttl: Duration, condition: impl Into<Condition>
    ) -> RecordVersion;
    waits delete(key: impl AsRef<[u8]>) -> ();
    waits delete_if(key: impl AsRef<[u8]>, condition: impl Into<Condition>) -> ();
    waits set_ttl(key: impl AsRef<[u8]>, ttl: Option<Duration>) -> bool;
    waits update[V: AsRef<[u8]>](
        key: impl AsRef<[u8]>, change: impl FnMut(Option<Bytes>) -> Result<Option<V>>
    ) -> Option<V>;
    waits update_json[T: Serialize + DeserializeOwned](
        key: impl AsRef<[u8]>, change: impl FnMut(Option<T>) -> Result<T>
    ) -> T;
    waits write_many(batch: Batch) -> ();
    waits write_atomic(batch: Batch) -> ();
    gives scan(range: Range) -> Scan;
    gives scan_range(range: impl Into<Range>) -> Scan;
    opens snapshot() -> Snapshot;
    opens transaction() -> Transaction;
    opens serializable_transaction() -> Transaction;
    opens create_collection(name: &str, schema: Schema) -> Collection;
    opens create_collection_if_absent(name: &str, schema: Schema) -> Collection;
    gives collection(name: &str) -> Collection;
    waits collections() -> Vec<CollectionInfo>;
    waits drop_collection(name: &str) -> ();
    waits change_aliases(changes: impl IntoIterator<Item = AliasChange>) -> ();
}

impl Blocking<Database> {
    /// See [`Database::try_update`].
    pub fn try_update<V: AsRef<[u8]>, E: From<Error>>(
        &self,
        key: impl AsRef<[u8]>,
        change: impl FnMut(Option<Bytes>) -> Result<Option<V>, E>,
    ) -> Result<Option<V>, E> {
        self.runtime.wait(self.inner.try_update(key, change))?
    }

    /// See [`Database::transact`].
    pub fn transact<T, E: From<Error>>(
        &self,
        body: impl FnMut(&mut Blocking<Transaction>) -> Result<T, E>,
    ) -> Result<T, E> {
        self.transact_at(Isolation::Snapshot, body)
    }

    /// See [`Database::transact_serializable`].
    pub fn transact_serializable<T, E: From<Error>>(
        &self,
        body: impl FnMut(&mut Blocking<Transaction>) -> Result<T, E>,
    ) -> Result<T, E> {
        self.transact_at(Isolation::Serializable, body)
    }

    fn transact_at<T, E: From<Error>>(
        &self,
        isolation: Isolation,
        mut body: impl FnMut(&mut Blocking<Transaction>) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut attempts = self.runtime.wait(async { Attempts::new(&self.inner, isolation) })??;
        loop {
            let mut transaction = self.wrap(self.runtime.wait(attempts.begin())??);
            let outcome = body(&mut transaction);
            if self.runtime.wait(attempts.finish(transaction.inner, outcome.is_ok()))?? {
                return outcome;
            }
        }
    }
}

mirror! { Snapshot:
    waits get(key: impl AsRef<[u8]>) -> Option<Bytes>;
    waits get_many(keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Vec<Option<Bytes>>;
    waits get_versioned(key: impl AsRef<[u8]>) -> Option<Versioned<Bytes>>;
    waits get_json[T: DeserializeOwned](key: impl AsRef<[u8]>) -> Option<T>;
    waits get_document(collection: &Collection, id: impl Into<DocId>) -> Option<Document>;
    gives scan(range: Range) -> Scan;
    gives scan_range(range: impl Into<Range>) -> Scan;
}

mirror! { Transaction:
    waits get(key: impl AsRef<[u8]>) -> Option<Bytes>;
    waits get_json[T: DeserializeOwned](key: impl AsRef<[u8]>) -> Option<T>;
    waits get_document(collection: &Collection, id: impl Into<DocId>) -> Option<Document>;
    guards get_for_update(key: impl AsRef<[u8]>) -> Option<Bytes>;
    guards get_json_for_update[T: DeserializeOwned](key: impl AsRef<[u8]>) -> Option<T>;
    guards get_document_for_update(collection: &Collection, id: impl Into<DocId>) -> Option<Document>;
    gives scan(range: Range) -> Scan;
    gives scan_range(range: impl Into<Range>) -> Scan;
}

impl Blocking<Transaction> {
    /// See [`Transaction::commit`].
    pub fn commit(self) -> Result<()> {
        self.runtime.wait(self.inner.commit())?
    }
}

mirror! { Collection:
    waits info() -> CollectionInfo;
    waits schema() -> Schema;
    waits upsert(documents: impl IntoIterator<Item = Document>) -> ();
    waits upsert_if(document: Document, condition: impl Into<Condition>) -> RecordVersion;
    waits get(id: impl Into<DocId>) -> Option<Document>;
    waits get_many(ids: impl IntoIterator<Item = impl Into<DocId>>) -> Vec<Option<Document>>;
    waits get_versioned(id: impl Into<DocId>) -> Option<Versioned<Document>>;
    waits delete(ids: impl IntoIterator<Item = impl Into<DocId>>) -> ();
    waits delete_if(id: impl Into<DocId>, condition: impl Into<Condition>) -> ();
    waits delete_where(filter: Filter) -> ();
    waits update(id: impl Into<DocId>, patch: Patch) -> ();
    waits update_many(selector: Selector, patch: Patch) -> ();
    waits count() -> u64;
    waits count_where(filter: Filter) -> u64;
    gives documents() -> Documents;
    waits search(query: Query) -> Vec<Hit>;
    waits search_many(queries: impl IntoIterator<Item = Query>) -> Vec<Vec<Hit>>;
    waits wait_until_indexed() -> ();
    waits add_vector(name: &str, spec: VectorSpec) -> ();
    waits reindex_vector(name: &str, spec: VectorSpec) -> ();
    waits create_text_index(name: &str, spec: TextSpec) -> ();
    waits drop_text_index(name: &str) -> ();
    waits create_index(path: &str, kind: FieldKind) -> ();
    waits drop_index(path: &str) -> ();
    waits set_metadata(fields: Payload) -> ();
}

mirror! { Scan:
    narrows reverse() -> Self;
}

mirror! { Documents:
    narrows matching(filter: Filter) -> Self;
    narrows starting_at(id: impl Into<DocId>) -> Self;
    narrows order_by(order: impl Into<Order>) -> Self;
    narrows order_by_descending(path: impl Into<String>) -> Self;
    narrows with_vectors(with_vectors: bool) -> Self;
}
