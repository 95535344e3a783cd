//! The administrative requests. They travel as JSON, by name.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::Role;

/// An administrative request, and the JSON that answers it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AdminRequest {
    /// Answered by a `ClusterStatus`.
    ClusterStatus,
    /// Starts moving the named node's share to it.
    Join(String),
    /// Makes a joining node that has its data a full owner.
    Activate(String),
    /// Starts handing the named node's share to the others.
    Remove(String),
    /// Starts rebuilding the named node's share from the others.
    ForceRemove(String),
    /// Repairs every partition. Answered by a `RepairReport`.
    Repair,
    /// Brings in a new cluster key, which signs from then on.
    RotateKey,
    /// Stops trusting every cluster key but the newest, and so their tokens.
    RetireKeys,
    /// Answered by a list of `ActorStatus`.
    Actors,
    /// Kills the actor at a path.
    KillActor(String),
    /// Makes the actor at a path panic.
    PanicActor(String),
    /// Answered by an `IssuedToken`.
    CreateToken {
        /// What its holder may do.
        role: Role,
        /// Its lifetime.
        expires_in_ms: Option<u64>,
    },
    /// Revokes the token with an id.
    RevokeToken(String),
    /// Answered by a `StorageStatus`.
    StorageStatus,
    /// Flushes and compacts everything on the node.
    Compact,
    /// Backs the node up into a directory on its own machine. Answered by a `BackupReport`.
    Backup(PathBuf),
    /// Has every node read all of its tables, and mend them. Answered by a `ScrubReport`.
    Scrub,
}

impl AdminRequest {
    /// Whether it only reports.
    pub fn is_read(&self) -> bool {
        matches!(self, Self::ClusterStatus | Self::Actors | Self::StorageStatus)
    }

    /// Whether it is about the node that receives it, so that no other node may answer instead.
    pub fn is_local(&self) -> bool {
        matches!(
            self,
            Self::Actors
                | Self::KillActor(_)
                | Self::PanicActor(_)
                | Self::StorageStatus
                | Self::Compact
                | Self::Backup(_)
        )
    }

    /// The least role that may ask for this.
    pub fn role(&self) -> Role {
        if self.is_read() { Role::Read } else { Role::Admin }
    }
}
