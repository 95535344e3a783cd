//! The starts that a data directory has been through, by which a copy of it is told from it.
//!
//! A node puts each start on disk before it shows that to a peer, and each peer remembers the latest
//! start that it was shown. A directory that lacks that start branched off before it, so it may lack
//! writes and votes which the node has acknowledged since, and must never speak as that node.

use std::time::Duration;

use clewdb_protocol::peer::NodeId;
use clewdb_protocol::{Error, Result};
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;
use tokio::time::timeout;

use super::published::Published;
use super::store;
use crate::storage::Storage;

/// How many starts are remembered. A peer that has missed more cannot tell a copy from the original.
const REMEMBERED: usize = 64;
/// How long an exchange with a peer waits for this node's disk. A stalled disk must not cut it off.
pub(super) const SAVE_WAIT: Duration = Duration::from_secs(1);

/// One start of a node on one directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Start {
    number: u64,
    /// Drawn at random, so that the starts of two copies differ.
    token: u64,
}

/// The latest starts of a directory, the newest first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Lineage(Vec<Start>);

impl Lineage {
    pub(super) fn latest(&self) -> Option<Start> {
        self.0.first().copied()
    }

    /// Whether the directory has been through `start`, or that is too long ago to tell.
    pub(super) fn includes(&self, start: Start) -> bool {
        self.0.contains(&start) || self.0.last().is_some_and(|oldest| start.number < oldest.number)
    }

    fn extended(&self) -> Self {
        let number = self.latest().map_or(1, |latest| latest.number.saturating_add(1));
        let earlier = self.0.iter().copied().take(REMEMBERED - 1);
        Self(std::iter::once(Start { number, token: rand::random() }).chain(earlier).collect())
    }
}

#[derive(Serialize, Deserialize)]
struct Stored {
    /// A restored directory has a new id, and its lineage begins afresh.
    node: NodeId,
    starts: Lineage,
    /// Why the directory may never be used as this node again.
    refusal: Option<String>,
}

/// This node's own lineage.
pub(super) struct Starts {
    node: NodeId,
    storage: Storage,
    on_disk: Published<Lineage>,
    /// The lineage with this start, until that is on disk. Locked during a save.
    unsaved: Mutex<Option<Lineage>>,
}

impl Starts {
    /// Fails if the directory has been found to be an outdated copy.
    pub(super) fn load(node: NodeId, storage: Storage) -> Result<Self> {
        let stored = store::load_starts::<Stored>(&storage)?.filter(|stored| stored.node == node);
        let lineage = match stored {
            Some(Stored { refusal: Some(why), .. }) => return Err(Error::unauthorized(why)),
            stored => stored.map(|stored| stored.starts).unwrap_or_default(),
        };
        let unsaved = Mutex::new(Some(lineage.extended()));
        Ok(Self { node, storage, on_disk: Published::new(lineage.into()), unsaved })
    }

    /// The lineage to show to a peer. It is empty until this start is on disk, since the one before
    /// may have been read from a log that was never synced.
    pub(super) async fn to_show(&self) -> Lineage {
        let save = async {
            let mut unsaved = self.unsaved.lock().await;
            if let Some(lineage) = unsaved.clone() {
                self.save(lineage.clone(), None).await.ok()?;
                self.on_disk.set(lineage.into());
                *unsaved = None;
            }
            Some(Lineage::clone(&self.on_disk.get()))
        };
        timeout(SAVE_WAIT, save).await.ok().flatten().unwrap_or_default()
    }

    pub(super) fn includes(&self, start: Start) -> bool {
        self.on_disk.peek().includes(start)
    }

    /// Has every later start fail with `refusal`, also while the peer that knows better is down.
    pub(super) async fn mark_outdated(&self, refusal: &Error) {
        let save = async {
            // No later save may take the mark away.
            self.unsaved.lock().await.take();
            self.save(Lineage::clone(&self.on_disk.get()), Some(refusal.message().into())).await
        };
        // Without the mark, that peer refuses the next start too.
        _ = timeout(SAVE_WAIT, save).await;
    }

    async fn save(&self, starts: Lineage, refusal: Option<String>) -> Result<()> {
        store::save_starts(&self.storage, &Stored { node: self.node, starts, refusal }).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lineage_includes_its_own_starts_and_none_of_a_copy_however_often_either_restarts() {
        let shared = Lineage::default().extended();
        let (mut original, mut copy) = (shared.extended(), shared.clone());
        let seen = original.latest().unwrap();
        for _ in 0..REMEMBERED {
            assert!(original.includes(seen) && !copy.includes(seen));
            (original, copy) = (original.extended(), copy.extended());
        }
        assert!(original.includes(seen) && original.0.len() == REMEMBERED);
        assert!(!Lineage::default().includes(seen));
    }
}
