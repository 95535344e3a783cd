//! Keys whose values are the JSON of a program's own types.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::model::typed::{decode, encode};
use crate::{Database, Result, Snapshot, Transaction};

impl Database {
    /// The value of `key`, which is JSON, as a `T`.
    ///
    /// ```no_run
    /// # async fn example(db: clewdb_protocol::Database) -> clewdb_protocol::Result<()> {
    /// db.put_json("tags", &["red", "green"]).await?;
    /// let tags: Option<Vec<String>> = db.get_json("tags").await?;
    /// # Ok(())
    /// # }
    /// ```
    ///
    /// # Errors
    /// `Invalid`, naming the key, if the value is not the JSON of a `T`.
    pub async fn get_json<T: DeserializeOwned>(&self, key: impl AsRef<[u8]>) -> Result<Option<T>> {
        let key = key.as_ref();
        decode(key, self.get(key).await?)
    }

    /// Sets `key` to the JSON of `value`.
    pub async fn put_json(
        &self,
        key: impl AsRef<[u8]>,
        value: &(impl Serialize + ?Sized),
    ) -> Result<()> {
        let key = key.as_ref();
        self.put(key, encode(key, value)?).await
    }

    /// Like [`update`](Self::update), for a value that is JSON and that `change` never deletes.
    ///
    /// ```no_run
    /// # async fn example(db: clewdb_protocol::Database) -> clewdb_protocol::Result<()> {
    /// let id = db.update_json("next-id", |last: Option<u64>| Ok(last.unwrap_or(0) + 1)).await?;
    /// # Ok(())
    /// # }
    /// ```
    pub async fn update_json<T: Serialize + DeserializeOwned>(
        &self,
        key: impl AsRef<[u8]>,
        mut change: impl FnMut(Option<T>) -> Result<T>,
    ) -> Result<T> {
        let key = key.as_ref();
        let change = |old| {
            let new = change(decode(key, old)?)?;
            Ok((Some(encode(key, &new)?.into()), new))
        };
        self.modify(key, super::update::Expiry::Keep, change).await?
    }
}

impl Snapshot {
    /// The value that `key` had, as in [`Database::get_json`].
    pub async fn get_json<T: DeserializeOwned>(&self, key: impl AsRef<[u8]>) -> Result<Option<T>> {
        let key = key.as_ref();
        decode(key, self.get(key).await?)
    }
}

impl Transaction {
    /// Like [`get`](Self::get), for a value that is JSON, as in [`Database::get_json`].
    pub async fn get_json<T: DeserializeOwned>(&self, key: impl AsRef<[u8]>) -> Result<Option<T>> {
        let key = key.as_ref();
        decode(key, self.get(key).await?)
    }

    /// Like [`get_for_update`](Self::get_for_update), for a value that is JSON.
    pub async fn get_json_for_update<T: DeserializeOwned>(
        &mut self,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<T>> {
        let key = key.as_ref();
        decode(key, self.get_for_update(key).await?)
    }

    /// Sets `key` to the JSON of `value`, or gives `Invalid` if it has none.
    pub fn put_json(
        &mut self,
        key: impl AsRef<[u8]>,
        value: &(impl Serialize + ?Sized),
    ) -> Result<()> {
        encode(key.as_ref(), value).map(|json| self.put(key, json))
    }
}
