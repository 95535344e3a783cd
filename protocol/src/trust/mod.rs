//! Cluster keys, and the certificates and tokens that derive from them.
//!
//! Whoever holds a cluster key is a node. A token holds only the public half of a key's authority,
//! so it can recognise nodes but never pass for one. No secret is ever formatted by `Debug`.

mod armor;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod key;
mod keyring;
mod store;
#[cfg(test)]
mod tests;
pub(crate) mod tls;
mod token;

pub(crate) use key::KeyId;
pub use keyring::Keyring;
pub use store::{ADMIN_TOKEN_FILE, KEY_FILE, KeyStore};
pub use tls::provider;
pub use token::{Grant, Token, TokenId};
