//! Reads of keys at a snapshot of the ring.
//!
//! A plain write may be in the cut of only one of the snapshot's nodes. A later commit that missed it
//! would be superseded on that key and not on its others. So such a version is shown only once the
//! nodes that lack it have it, and have said that no commit missed it meanwhile.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use clewdb_protocol::peer::NodeId;
use clewdb_protocol::version::Stamp;
use clewdb_protocol::{Error, ErrorKind, Result};
use tokio::time::Instant;

use super::read::{KeyRead, KeyVersions, Lookup, Values};
use super::{Coordinator, Cut};
use crate::cluster::quorum::{Attempt, Level, Round, Votes};
use crate::cluster::replica::{Held, Step};
use crate::search::record;
use crate::storage::Keyspace;

impl Coordinator {
    /// Reads `keys` once. A key's outcome is `None` if its newest value came only as a digest.
    pub(super) async fn read_round_at(
        &self,
        cut: &Cut,
        keyspace: Keyspace,
        keys: &[Bytes],
        values: Values,
        deadline: Instant,
    ) -> Result<Vec<Option<Option<Held>>>> {
        let owners = |key: &Bytes| cut.map.owners(record::partition(keyspace, key)).current;
        let votes =
            keys.iter().map(|key| self.quorum().without_down(&cut.map, cut.votes(owners(key))));
        let mut round = Round::new(Arc::clone(&cut.map), votes.collect(), deadline);
        let mut read = KeyRead {
            coordinator: self,
            lookup: Lookup::new(keyspace, keys, values, Some(cut.id)),
        };
        self.quorum().attempt(&mut read, &mut round).await.map_err(snapshot_failed)?;

        // A commit's version has been on a majority from before its time.
        let is_doubtful = |seen: &&KeyVersions| {
            seen.behind().next().is_some() && seen.version().patch == Stamp::ZERO
        };
        let doubtful =
            Vec::from_iter(read.lookup.keys.iter().filter(is_doubtful).filter(|it| it.is_whole()));
        if !doubtful.is_empty() {
            Box::pin(self.vouch(cut, keyspace, &doubtful, deadline))
                .await
                .map_err(snapshot_failed)?;
        }
        let outcome = |seen: &KeyVersions| {
            let is_enough = seen.is_whole() || (values == Values::None && !is_doubtful(&seen));
            is_enough.then(|| {
                cut.remember(keyspace, &seen.key, seen.newest.as_ref().map(|held| held.header));
                seen.newest.clone()
            })
        };
        Ok(read.lookup.keys.iter().map(outcome).collect())
    }

    async fn vouch(
        &self,
        cut: &Cut,
        keyspace: Keyspace,
        doubtful: &[&KeyVersions],
        deadline: Instant,
    ) -> Result<()> {
        let (mut repairs, mut questions) = (Vec::new(), BTreeMap::<NodeId, Vec<_>>::new());
        for seen in doubtful {
            let behind = Vec::from_iter(seen.behind());
            for &node in &behind {
                questions.entry(node).or_default().push((seen.key.clone(), seen.version()));
            }
            repairs.extend(
                seen.record().map(|record| (record, Votes::write(&behind, &[], Level::All))),
            );
        }
        self.0.write_backs.increment(repairs.len() as u64);
        if let Attempt::Stale = self.repair(&cut.map, keyspace, repairs, deadline).await? {
            return Err(Error::unavailable(
                "its replicas disagree, and the ring has changed since",
            ));
        }
        for (node, keys) in questions {
            let step = Step::Vouch { cut: cut.id, keyspace, keys };
            self.quorum().tell_all(&cut.map, &[node], step, deadline).await?;
        }
        Ok(())
    }
}

pub(super) fn snapshot_failed(cause: Error) -> Error {
    if matches!(cause.kind(), ErrorKind::Invalid | ErrorKind::Overloaded) {
        return cause;
    }
    // The tracker's advice is for a read that may choose its replicas.
    let cause = cause.message().split("; retry").next().unwrap_or_default();
    Error::unavailable(format!("the snapshot cannot be read; begin again with a new one: {cause}"))
}
