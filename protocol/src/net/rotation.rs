//! Replacing the cluster key while the cluster runs.
//!
//! Each step is in every node's key file before the next begins: a new key is trusted everywhere
//! before it signs, and signs everywhere before the old ones go. Keys are only ever pushed, to nodes
//! that the caller names; no message asks for them.

use bytes::Bytes;
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::Transport;
use crate::admin::{IssuedToken, Role};
use crate::peer::{Class, Network, Peer};
use crate::trust::Keyring;
use crate::{Error, Result, codec};

/// The first byte of this module's peer messages.
pub(super) const SERVICE: u8 = 4;

#[derive(Serialize, Deserialize)]
enum Message {
    /// Shows that the node is there.
    Probe,
    /// The text of a key file, to merge with the node's own.
    Adopt(String),
}

impl Transport {
    /// Brings in a new key on this node and the named `others`, and issues its first `admin` token.
    pub async fn rotate_key(
        &self,
        others: &[(String, Peer)],
        deadline: Instant,
    ) -> Result<IssuedToken> {
        let staged = self.0.keys.credentials().keyring.staged()?;
        self.roll_out(others, [&staged, &staged.activated()], deadline).await?;
        self.0.keys.issue(Role::Admin, None)
    }

    /// Drops the keys older than the one that signs, on this node and the named `others`.
    pub async fn retire_keys(&self, others: &[(String, Peer)], deadline: Instant) -> Result<()> {
        // The first step reaches nodes that missed part of the rotation, or joined after it.
        let current = self.0.keys.credentials();
        self.roll_out(others, [&current.keyring, &current.keyring.retired()], deadline).await
    }

    async fn roll_out(
        &self,
        others: &[(String, Peer)],
        steps: [&Keyring; 2],
        deadline: Instant,
    ) -> Result<()> {
        self.tell_all(others, &Message::Probe, deadline).await.map_err(|failure| {
            Error::unavailable(format!(
                "changing keys needs every node, and {failure}; nothing has changed, so bring it \
                 back or remove it, and try again"
            ))
        })?;
        for keyring in steps {
            self.adopt(keyring.clone()).await?;
            let adopt = Message::Adopt(keyring.reveal());
            self.tell_all(others, &adopt, deadline).await.map_err(|failure| {
                Error::outcome_unknown(format!(
                    "the change of keys is unfinished, as {failure}; the cluster goes on working, \
                     so run the same command again"
                ))
            })?;
        }
        Ok(())
    }

    async fn tell_all(
        &self,
        others: &[(String, Peer)],
        message: &Message,
        deadline: Instant,
    ) -> Result<(), String> {
        let body = codec::encode_after(&[SERVICE], message).map_err(|error| error.to_string())?;
        let calls =
            others.iter().map(|(_, to)| self.call(to, Class::Quorum, body.clone(), deadline));
        let outcomes = join_all(calls).await.into_iter().zip(others);
        let mut failures = outcomes.filter_map(|(outcome, (name, _))| Some((name, outcome.err()?)));
        match failures.next() {
            Some((name, error)) => Err(format!("the node {name:?} did not confirm ({error})")),
            None => Ok(()),
        }
    }

    async fn adopt(&self, keyring: Keyring) -> Result<()> {
        self.0.keys.adopt(keyring).await?;
        // Moving now leaves no link to be cut when the older keys are retired.
        if let Some(signing) = self.0.keys.credentials().dialers.first() {
            self.0.peers.move_to(signing.key);
        }
        Ok(())
    }
}

pub(super) async fn handle(transport: &Transport, message: &[u8]) -> Result<Bytes> {
    if let Message::Adopt(text) = codec::decode(message)? {
        transport.adopt(Keyring::parse(&text)?).await?;
    }
    Ok(Bytes::new())
}
