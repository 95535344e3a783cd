//! What a token's holder may do.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::model::named_variants;

/// A token's role. Each includes the ones before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Role {
    /// Gets, scans, searches and status reports.
    Read,
    /// Also changes keys, documents and collections.
    Write,
    /// Also changes the cluster, issues tokens, takes backups and kills actors.
    Admin,
}

named_variants!(Role, "role", { Read => "read", Write => "write", Admin => "admin" });

/// A new token.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct IssuedToken {
    /// The id by which it is revoked.
    pub id: String,
    /// The secret to hand to a client.
    pub token: String,
    /// When it expires, in milliseconds since 1970.
    pub expires_at_ms: Option<u64>,
}

impl fmt::Debug for IssuedToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("IssuedToken").field("id", &self.id).finish_non_exhaustive()
    }
}
