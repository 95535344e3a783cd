//! Answers the peers' messages to the membership service.

use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use clewdb_protocol::feature::FeatureLevel;
use clewdb_protocol::peer::{Class, NodeId};
use clewdb_protocol::{Error, Result, codec};
use tokio::time::Instant;

use super::Membership;
use super::owner::OwnerMessage;
use super::prober::ProberMessage;
use super::wire::{Body, Hello, Json, Note, Request, Welcome};
use crate::cluster::consensus::Message;
use crate::cluster::ring::{CheckedMap, MapChange, check_level};

impl Membership {
    /// Answers a peer's message to the membership service, less its service byte.
    pub async fn handle(&self, from: NodeId, message: Bytes, deadline: Instant) -> Result<Bytes> {
        let shared = &*self.shared;
        if from == shared.id {
            return Err(Error::unavailable("that is this node's own address"));
        }
        match self.decode(&message)? {
            Request::Hello(hello) => self.welcome(from, hello, FeatureLevel::V1, deadline).await,
            Request::Admit(hello, supports) => self.welcome(from, hello, supports, deadline).await,
            Request::Note(note) => {
                if let Body::Map(Message::Vote(..)) = note.body {
                    self.meet(from, Class::Gossip, deadline).await?;
                }
                self.take_note(from, note, message.len()).map(|()| Bytes::new())
            }
            Request::Introduce(Json(introduction)) => {
                codec::encode(&Json(shared.acknowledge(from, introduction).await?))
            }
            Request::Pledge(cluster, level) => {
                shared.check_cluster(cluster)?;
                shared.pledge(level).await.map(|()| Bytes::new())
            }
        }
    }

    /// How many membership messages this node could not read, since it started. Most messages get no
    /// answer, so this is how a test sees that an older node was sent something too new for it.
    pub fn unreadable_messages(&self) -> u64 {
        self.shared.unreadable.load(Relaxed)
    }

    fn decode(&self, message: &[u8]) -> Result<Request> {
        let supports = self.shared.build.supports;
        let check = |request: Request| {
            check_level("this node", supports, request.feature_level()).map(|()| request)
        };
        let request = codec::decode(message).and_then(check);
        request.inspect_err(|_| _ = self.shared.unreadable.fetch_add(1, Relaxed))
    }

    /// Admits a new node that `supports` a level, or gives a returning member the map.
    async fn welcome(
        &self,
        from: NodeId,
        Hello { cluster, name, addr, replicas }: Hello,
        supports: FeatureLevel,
        deadline: Instant,
    ) -> Result<Bytes> {
        let mut map = self.map();
        if let Some(cluster) = cluster {
            self.shared.check_cluster(cluster)?;
            if let Err(refusal) = self.shared.check_release(from) {
                // Release 0.1.0 starts in spite of a refusal, but not on a map that it has left.
                map = map.is_lost(from).then(|| map.at_first_level().into()).ok_or(refusal)?;
            }
        } else {
            map.check_replicas(replicas)?;
            // The change checks this too, but only after a round of votes.
            check_level(format!("node {name:?}"), supports, map.feature_level)?;
            let admit = MapChange::Admit { node: from, name, addr, supports };
            map = self.change(admit, deadline).await?;
        }
        let (wall, latest) = (self.shared.config.time.wall(), self.clock().latest());
        codec::encode(&Welcome { node: self.id(), map: CheckedMap(map), wall, latest })
    }

    /// A note that finds a queue full is dropped, as the network might have done.
    fn take_note(&self, from: NodeId, note: Note, bytes: usize) -> Result<()> {
        let Note { cluster, epoch, addr, wall, body } = note;
        self.shared.check_cluster(cluster)?;
        self.shared.check_release(from)?;
        let map = self.map();
        if map.is_voter(from) {
            self.clock().witness(from, wall);
        }
        match body {
            Body::Map(message) => {
                self.owner.try_send(bytes, OwnerMessage::Peer { from, addr, message });
            }
            Body::Swim(packet) => {
                self.prober.try_send(bytes, ProberMessage::Packet { from, addr, packet });
                if epoch > map.epoch {
                    self.owner.try_send(0, OwnerMessage::Behind(from));
                }
            }
        }
        Ok(())
    }
}
