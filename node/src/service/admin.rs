//! The administrative requests.

use std::time::Duration;

use clewdb_actors::cluster::ring::MapChange;
use clewdb_actors::supervision::Fault;
use clewdb_protocol::admin::{AdminRequest, Liveness, RingState};
use clewdb_protocol::peer::Peer;
use clewdb_protocol::trust::TokenId;
use clewdb_protocol::{Error, Result};
use serde::Serialize;
use serde_json::Value;
use tokio::time::Instant;

use super::{Listening, Parts};

impl Parts {
    pub(super) async fn administer(
        &self,
        request: AdminRequest,
        deadline: Instant,
    ) -> Result<Value> {
        use AdminRequest as A;
        let change = async |change| {
            self.cluster.membership().change(change, deadline).await.map(|_| Value::Null)
        };
        let tree =
            || self.tree.upgrade().ok_or_else(|| Error::unavailable("the node has shut down"));
        match request {
            A::ClusterStatus => report(self.cluster.status(deadline).await),
            A::Join(name) => change(MapChange::Join(name)).await,
            A::Activate(name) => change(MapChange::Activate(name)).await,
            A::Remove(name) => change(MapChange::Remove(name)).await,
            A::ForceRemove(name) => change(MapChange::ForceRemove(name)).await,
            A::Repair => report(self.cluster.repair().run(deadline).await?),
            A::Scrub => report(self.cluster.scrub().run(deadline).await?),
            A::RotateKey => {
                report(self.listening()?.edge.rotate_key(&self.key_holders(), deadline).await?)
            }
            A::RetireKeys => {
                report(self.listening()?.edge.retire_keys(&self.key_holders(), deadline).await?)
            }
            A::Actors => report(tree()?.status()),
            A::KillActor(path) => report(tree()?.inject(&path, Fault::Kill)?),
            A::PanicActor(path) => report(tree()?.inject(&path, Fault::Panic)?),
            A::CreateToken { role, expires_in_ms } => report(
                self.listening()?.keys.issue(role, expires_in_ms.map(Duration::from_millis))?,
            ),
            A::RevokeToken(id) => {
                change(MapChange::RevokeToken(id.parse::<TokenId>()?.to_string())).await
            }
            A::StorageStatus => report(self.storage.status()),
            A::Compact => report(self.storage.compact(deadline).await?),
            A::Backup(directory) => {
                // Sound tables are not enough while the writes of a damaged log are missing.
                let intact = self.cluster.replica().check_intact();
                intact.map_err(|cause| cause.about("no backup was made"))?;
                report(self.storage.backup(&directory, deadline).await?)
            }
        }
    }

    fn listening(&self) -> Result<&Listening> {
        let socketless =
            || Error::unsupported("a node with no address has no keys or tokens; set listen");
        self.listening.as_ref().ok_or_else(socketless)
    }

    /// The other nodes that a change of keys must reach: all but the dead ones that own nothing.
    fn key_holders(&self) -> Vec<(String, Peer)> {
        let membership = self.cluster.membership();
        let map = membership.map();
        let needed = map.members.iter().filter(|&(&node, member)| {
            let absent =
                member.state == RingState::None && membership.liveness(node) == Liveness::Dead;
            node != membership.id() && !member.lost && !absent
        });
        needed
            .filter_map(|(&node, member)| Some((member.name.to_string(), membership.peer(node)?)))
            .collect()
    }
}

fn report(value: impl Serialize) -> Result<Value> {
    serde_json::to_value(value).map_err(|cause| Error::invalid(format!("cannot report: {cause}")))
}
