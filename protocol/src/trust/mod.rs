//! Cluster keys, certificates and tokens.
#![expect(unused_variables, reason = "the bodies follow")]

use std::path::Path;
use std::time::Duration;

use crate::admin::{IssuedToken, Role};
use crate::{Error, Result};

/// The id by which a token is revoked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TokenId(pub u64);

impl std::str::FromStr for TokenId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        u64::from_str_radix(text, 16).map(Self).map_err(|_| Error::invalid("not a token's id"))
    }
}

pub const KEY_FILE: &str = "cluster.key";
pub const ADMIN_TOKEN_FILE: &str = "admin.token";

/// A node's keys.
#[derive(Clone, Debug)]
pub struct KeyStore;

impl KeyStore {
    pub async fn open(dir: &Path, given: Option<&Path>, may_create: bool) -> Result<Self> {
        Ok(Self)
    }

    pub fn issue(&self, role: Role, lifetime: Option<Duration>) -> Result<IssuedToken> {
        Err(Error::unsupported("not built yet"))
    }
}
