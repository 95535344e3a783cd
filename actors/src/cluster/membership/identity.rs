//! A node's permanent id.
//!
//! It belongs to one store. A restored or salvaged copy may lack writes and votes that the node
//! acknowledged, so it must never speak as that node.

use clewdb_protocol::Result;
use clewdb_protocol::feature::FeatureLevel;
use clewdb_protocol::peer::NodeId;

use super::store;
use crate::storage::Storage;

/// Who a node is, known before its network exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    pub id: NodeId,
}

impl Identity {
    /// Reads the id, or draws and saves one if the store is new, restored or salvaged.
    pub async fn load(storage: &Storage) -> Result<Self> {
        match store::load_identity(storage)? {
            Some((id, store)) if store == storage.store_id() => Ok(Self { id }),
            _ => Self::renew(storage).await,
        }
    }

    pub(super) async fn renew(storage: &Storage) -> Result<Self> {
        let id = NodeId(rand::random());
        store::save_identity(storage, id, FeatureLevel::V1).await.map(|()| Self { id })
    }
}
