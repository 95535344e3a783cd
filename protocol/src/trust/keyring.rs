//! The contents of `cluster.key`: the keys that a node trusts.
//!
//! Keyrings merge in any order to the same result, and a merge never brings back a retired key, so
//! every step of a rotation can be repeated, delayed or raced.

use std::fmt;

use super::armor::{self, take};
use super::key::{ClusterKey, KeyId};
use super::{Grant, Token, TokenId};
use crate::admin::Role;
use crate::version::UnixMillis;
use crate::{Error, Result};

const LABEL: &str = "clewkey";
/// A rotation is refused at this many keys. Racing rotations may pass it, up to [`MOST_KEYS`].
const ROTATION_LIMIT: usize = 8;
const MOST_KEYS: usize = 64;

/// The keys of one cluster.
#[derive(Clone)]
pub struct Keyring {
    /// Drawn with the first key and kept by rotations. It tells an older file from a foreign one.
    pub(super) lineage: u64,
    /// Oldest first. There is at least one, and the first is active.
    pub(super) keys: Vec<ClusterKey>,
}

impl Keyring {
    pub fn generate() -> Self {
        Self { lineage: rand::random(), keys: vec![ClusterKey::new(1, true, rand::random())] }
    }

    /// Reads what [`reveal`](Self::reveal) wrote.
    pub fn parse(text: &str) -> Result<Self> {
        let body = armor::unwrap(LABEL, text);
        body.and_then(|body| Self::decode(&body).ok_or_else(|| "its keys are malformed".into()))
            .map_err(|why| {
                Error::invalid(format!(
                    "this is not a usable cluster key: {why}; copy cluster.key from a node's data \
                     directory"
                ))
            })
    }

    fn decode(mut body: &[u8]) -> Option<Self> {
        let lineage = u64::from_le_bytes(take(&mut body)?);
        let mut keys = Vec::new();
        while !body.is_empty() {
            let generation = u32::from_le_bytes(take(&mut body)?);
            let [active] = take(&mut body).filter(|[flag]| *flag <= 1)?;
            keys.push(ClusterKey::new(generation, active == 1, take(&mut body)?));
        }
        let ordered = keys.is_sorted_by(|a, b| a.rank() < b.rank());
        (keys.first()?.active && ordered).then_some(Self { lineage, keys })
    }

    /// The secret text of the key file.
    pub fn reveal(&self) -> String {
        let mut body = self.lineage.to_le_bytes().to_vec();
        for key in &self.keys {
            body.extend(key.generation.to_le_bytes());
            body.push(key.active.into());
            body.extend(key.secret);
        }
        armor::wrap(LABEL, &body)
    }

    /// Signs a new token with the newest active key.
    pub fn issue(&self, role: Role, expires_at: Option<UnixMillis>) -> Token {
        Token::sign(self.signing(), role, TokenId(rand::random()), expires_at)
    }

    /// What `token` grants, if one of these keys signed it.
    pub fn verify(&self, token: &Token) -> Result<Grant> {
        let key = self.keys.iter().find(|key| key.authority == token.authority());
        key.and_then(|key| token.verify(key)).ok_or_else(|| {
            Error::unauthorized(
                "the token was not issued by this cluster, or its key has been retired; ask for a \
                 new one",
            )
        })
    }

    pub(super) fn signing(&self) -> &ClusterKey {
        self.keys.iter().rfind(|key| key.active).unwrap_or(&self.keys[0])
    }

    pub(super) fn trusts(&self, id: KeyId) -> bool {
        self.keys.iter().any(|key| key.id == id)
    }

    /// With a new key that is trusted but does not sign. One left by a failed rotation is reused.
    pub(crate) fn staged(&self) -> Result<Self> {
        let mut next = self.clone();
        if let Some(newest) = self.keys.last().filter(|key| key.active) {
            if self.keys.len() >= ROTATION_LIMIT {
                return Err(Error::invalid(format!(
                    "the cluster trusts {ROTATION_LIMIT} keys, which is the limit; run `cluster \
                     rotate-key --retire` first"
                )));
            }
            let generation = newest.generation.saturating_add(1);
            next.keys.push(ClusterKey::new(generation, false, rand::random()));
        }
        Ok(next)
    }

    /// With the newest key signing.
    pub(crate) fn activated(&self) -> Self {
        let mut next = self.clone();
        if let Some(newest) = next.keys.last_mut() {
            newest.active = true;
        }
        next
    }

    /// Without the keys that are older than the one that signs.
    pub(crate) fn retired(&self) -> Self {
        let (mut next, floor) = (self.clone(), self.signing().rank());
        next.keys.retain(|key| key.rank() >= floor);
        next
    }

    /// The keys of both, less those that either has retired.
    pub(super) fn merged(&self, other: &Self) -> Result<Self> {
        if self.lineage != other.lineage {
            return Err(Error::unauthorized("the keys belong to another cluster"));
        }
        let floor = self.keys[0].rank().max(other.keys[0].rank());
        let both = self.keys.iter().chain(&other.keys);
        let mut keys: Vec<_> = both.filter(|key| key.rank() >= floor).cloned().collect();
        keys.sort_by_key(|key| (key.rank(), !key.active));
        keys.dedup_by_key(|key| key.rank());
        crate::limits::check_count("the number of cluster keys", keys.len(), MOST_KEYS)?;
        Ok(Self { lineage: self.lineage, keys })
    }
}

impl fmt::Debug for Keyring {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ids: Vec<_> = self.keys.iter().map(|key| key.id.to_string()).collect();
        f.debug_struct("Keyring").field("keys", &ids).finish_non_exhaustive()
    }
}
