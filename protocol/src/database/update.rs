//! Changes to one key that depend on its value: a read, and a write on condition of its version.

use std::time::Duration;

use bytes::Bytes;

use super::contention::Written;
use super::retry::Retry;
use crate::commit::{Check, Commit, Item};
use crate::{Condition, Consistency, Database, Error, Mutation, Result};

/// After this many writes in a row with no read between them, the next update reads. Otherwise a
/// busy handle would leave another one no time to read the key and write it.
const LONGEST_STREAK: u32 = 8;

pub(super) enum Expiry {
    Keep,
    Set(Option<Duration>),
}

impl Database {
    /// Replaces the value of `key` by what `change` makes of it, and returns the new value. `None`
    /// stands for an absent key, both ways. The key keeps its expiry.
    ///
    /// No other write is lost: `change` is called again, after a pause, if the key has changed
    /// meanwhile or a node is unavailable. Updates of one key through a handle and its clones wait
    /// for each other, in order, so `change` must not itself wait for one.
    ///
    /// ```no_run
    /// # async fn example(db: clewdb_protocol::Database) -> clewdb_protocol::Result<()> {
    /// let log = db.update("log", |old| Ok(Some([&old.unwrap_or_default()[..], b"!"].concat()))).await?;
    /// # Ok(())
    /// # }
    /// ```
    ///
    /// # Errors
    /// The error of `change`, at once and with nothing written. `Conflict`, `Overloaded` or
    /// `Unavailable` once the handle's timeout has passed. `OutcomeUnknown` is never retried.
    pub async fn update<V: AsRef<[u8]>>(
        &self,
        key: impl AsRef<[u8]>,
        change: impl FnMut(Option<Bytes>) -> Result<Option<V>>,
    ) -> Result<Option<V>> {
        self.try_update(key, change).await
    }

    /// Like [`update`](Self::update), for a `change` that fails with an error type of its own.
    pub async fn try_update<V: AsRef<[u8]>, E: From<Error>>(
        &self,
        key: impl AsRef<[u8]>,
        mut change: impl FnMut(Option<Bytes>) -> Result<Option<V>, E>,
    ) -> Result<Option<V>, E> {
        let change = |old| {
            let new = change(old)?;
            Ok((new.as_ref().map(|new| Bytes::copy_from_slice(new.as_ref())), new))
        };
        self.modify(key.as_ref(), Expiry::Keep, change).await?
    }

    /// Makes `key` expire `ttl` from now, or never. It keeps its value, also one that is written
    /// meanwhile, and gets a new version. Returns whether there is such a key.
    ///
    /// ```no_run
    /// # async fn example(db: clewdb_protocol::Database) -> clewdb_protocol::Result<()> {
    /// if !db.set_ttl("session:7", Some(std::time::Duration::from_secs(900))).await? {
    ///     println!("the session has ended");
    /// }
    /// # Ok(())
    /// # }
    /// ```
    pub async fn set_ttl(&self, key: impl AsRef<[u8]>, ttl: Option<Duration>) -> Result<bool> {
        let key = key.as_ref();
        Mutation::new(key, None, ttl).validate()?;
        self.modify(key, Expiry::Set(ttl), |old| Ok((old.clone(), old.is_some()))).await?
    }

    /// `change` gives the value to store, and what to return once it is stored. The inner error is
    /// its own.
    pub(super) async fn modify<T, E>(
        &self,
        key: &[u8],
        expiry: Expiry,
        mut change: impl FnMut(Option<Bytes>) -> Result<(Option<Bytes>, T), E>,
    ) -> Result<Result<T, E>> {
        let (key, mut retry) = (Bytes::copy_from_slice(key), Retry::new(self)?);
        let mut turn = self.contention.turn(Item::Key(key.clone()), retry.deadline).await?;
        loop {
            let database = retry.handle();
            let (state, streak) = match turn.inherit().filter(|last| last.streak < LONGEST_STREAK) {
                Some(last) => (last.state, last.streak),
                None => match database.at_least_quorum().get_versioned(&key).await {
                    Ok(found) => (found.map(|found| (found.value, found.version)), 0),
                    Err(cause) => {
                        retry.pause(cause).await?;
                        continue;
                    }
                },
            };
            let (old, version) = state.unzip();
            let (value, outcome) = match change(old) {
                Ok(changed) => changed,
                Err(own) => return Ok(Err(own)),
            };
            if value.is_none() && version.is_none() {
                return Ok(Ok(outcome));
            }
            let ttl = if let Expiry::Set(ttl) = expiry { ttl } else { None };
            let expect = Condition::from(version).into();
            let commit = Commit {
                checks: vec![Check { item: Item::Key(key.clone()), expect }],
                mutations: vec![Mutation { key: key.clone(), value: value.clone(), ttl }],
                keep_expiry: matches!(expiry, Expiry::Keep),
                ..Commit::default()
            };
            let sent = self.contention.event();
            match database.commit(commit).await {
                Ok(version) => {
                    if version.is_some() {
                        turn.pass_on(Written {
                            state: value.zip(version),
                            sent,
                            streak: streak + 1,
                        });
                    }
                    return Ok(Ok(outcome));
                }
                Err(cause) => retry.pause(cause).await?,
            }
        }
    }

    /// A handle whose reads see every commit, so that a condition on what they gave can hold.
    #[doc(hidden)]
    #[must_use]
    pub fn at_least_quorum(&self) -> Self {
        match self.options.consistency {
            Some(Consistency::All) => self.clone(),
            _ => self.with_consistency(Consistency::Quorum),
        }
    }
}
