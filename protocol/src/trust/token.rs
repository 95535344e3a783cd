//! Tokens: a pinned authority and a signed role, id and expiry, in one string.

use std::fmt;
use std::str::FromStr;

use ring::hmac;
use serde::{Deserialize, Serialize};

use super::armor::{self, take};
use super::key::{Authority, ClusterKey, KeyId};
use crate::admin::Role;
use crate::version::UnixMillis;
use crate::{Error, Result};

const LABEL: &str = "clew";
const NEVER: u64 = u64::MAX;

/// The id by which a token is revoked. It is not secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TokenId(pub u64);

impl fmt::Display for TokenId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl FromStr for TokenId {
    type Err = Error;

    /// Takes all 16 digits or none, so that a clipped id cannot revoke nothing in silence.
    fn from_str(text: &str) -> Result<Self> {
        let whole = text.len() == 16 && text.bytes().all(|digit| digit.is_ascii_hexdigit());
        u64::from_str_radix(text, 16).ok().filter(|_| whole).map(Self).ok_or_else(|| {
            Error::invalid("a token's id is the 16 hexadecimal digits that `token create` printed")
        })
    }
}

/// A well-formed token, which may yet be forged, expired or revoked.
#[derive(Clone)]
pub struct Token {
    authority: Authority,
    role: Role,
    id: TokenId,
    expires_at: Option<UnixMillis>,
    signature: [u8; 32],
}

/// What a token with a good signature claims. [`KeyStore::check`](super::KeyStore::check) says
/// whether that still holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Grant {
    pub id: TokenId,
    pub role: Role,
    pub expires_at: Option<UnixMillis>,
    pub(super) key: KeyId,
}

impl Token {
    pub(super) fn sign(
        key: &ClusterKey,
        role: Role,
        id: TokenId,
        expires_at: Option<UnixMillis>,
    ) -> Self {
        let mut token = Self { authority: key.authority, role, id, expires_at, signature: [0; 32] };
        let signature = hmac::sign(&key.token_key, &token.claims());
        token.signature.copy_from_slice(signature.as_ref());
        token
    }

    pub(super) fn verify(&self, key: &ClusterKey) -> Option<Grant> {
        hmac::verify(&key.token_key, &self.claims(), &self.signature).ok()?;
        Some(Grant { id: self.id, role: self.role, expires_at: self.expires_at, key: key.id })
    }

    pub fn id(&self) -> TokenId {
        self.id
    }

    pub(crate) fn authority(&self) -> Authority {
        self.authority
    }

    /// The secret text.
    pub fn reveal(&self) -> String {
        armor::wrap(LABEL, &[&self.claims()[..], &self.signature].concat())
    }

    fn claims(&self) -> Vec<u8> {
        let role = match self.role {
            Role::Read => 0,
            Role::Write => 1,
            Role::Admin => 2,
        };
        let expiry = self.expires_at.map_or(NEVER, |time| time.0);
        [&self.authority.0[..], &[role], &self.id.0.to_le_bytes(), &expiry.to_le_bytes()].concat()
    }

    fn decode(mut body: &[u8]) -> Option<Self> {
        let authority = Authority(take(&mut body)?);
        let role = match take(&mut body)? {
            [0] => Role::Read,
            [1] => Role::Write,
            [2] => Role::Admin,
            _ => return None,
        };
        let id = TokenId(u64::from_le_bytes(take(&mut body)?));
        let expiry = u64::from_le_bytes(take(&mut body)?);
        let expires_at = (expiry != NEVER).then_some(UnixMillis(expiry));
        Some(Self { authority, role, id, expires_at, signature: body.try_into().ok()? })
    }
}

impl FromStr for Token {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let body = armor::unwrap(LABEL, text);
        body.and_then(|body| Self::decode(&body).ok_or_else(|| "its fields are malformed".into()))
            .map_err(|why| {
                Error::unauthorized(format!(
                    "this is not a usable token: {why}; use the contents of admin.token, or what \
                     `token create` printed"
                ))
            })
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Token").field("id", &self.id.to_string()).finish_non_exhaustive()
    }
}
