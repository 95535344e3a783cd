//! One cluster key, and what every node derives from it alike.

use std::fmt;

use ring::digest::{SHA256, digest};
use ring::hmac;
use ring::signature::{Ed25519KeyPair, KeyPair};

/// Names a cluster key in public.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct KeyId(u64);

impl fmt::Display for KeyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// The Ed25519 public key of a cluster key's certificate authority.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Authority(pub(super) [u8; 32]);

impl Authority {
    pub(crate) fn id(&self) -> KeyId {
        let hash = digest(&SHA256, &self.0);
        KeyId(u64::from_be_bytes(std::array::from_fn(|i| hash.as_ref()[i])))
    }

    /// What a caller asks for in TLS to get this key's certificate. It is never looked up.
    pub(crate) fn server_name(&self) -> String {
        format!("k{}.clewdb.invalid", self.id())
    }
}

#[derive(Clone)]
pub(super) struct ClusterKey {
    /// Counts rotations, from 1.
    pub(super) generation: u32,
    /// Whether every node is known to have it, so that it may sign.
    pub(super) active: bool,
    pub(super) secret: [u8; 32],
    pub(super) authority: Authority,
    pub(super) id: KeyId,
    pub(super) token_key: hmac::Key,
}

impl ClusterKey {
    pub(super) fn new(generation: u32, active: bool, secret: [u8; 32]) -> Self {
        let pair = Ed25519KeyPair::from_seed_unchecked(&authority_seed(&secret))
            .expect("any 32 bytes are an Ed25519 seed");
        let authority = Authority(std::array::from_fn(|i| pair.public_key().as_ref()[i]));
        let token_key = hmac::Key::new(hmac::HMAC_SHA256, &derive(&secret, "clewdb token"));
        Self { generation, active, secret, authority, id: authority.id(), token_key }
    }

    /// Orders keys from the oldest to the newest, also when two rotations raced.
    pub(super) fn rank(&self) -> (u32, KeyId) {
        (self.generation, self.id)
    }
}

pub(super) fn authority_seed(secret: &[u8; 32]) -> [u8; 32] {
    derive(secret, "clewdb authority")
}

pub(super) fn derive(secret: &[u8; 32], purpose: &str) -> [u8; 32] {
    let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret), purpose.as_bytes());
    std::array::from_fn(|i| tag.as_ref()[i])
}
