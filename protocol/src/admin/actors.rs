//! The supervision tree, as a node reports it.

use serde::{Deserialize, Serialize};

use crate::model::named_variants;

/// Where an actor is in its life.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ActorState {
    /// Recovering its state.
    #[default]
    Starting,
    /// Handling messages.
    Running,
    /// Down, until its supervisor starts it again.
    Restarting,
    /// Down for good.
    Stopped,
}

named_variants!(ActorState, "actor state", {
    Starting => "starting", Running => "running", Restarting => "restarting", Stopped => "stopped",
});

/// One actor or supervisor.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ActorStatus {
    /// Its place in the tree, such as `storage/compactor`.
    pub path: String,
    /// Where it is in its life.
    pub state: ActorState,
    /// Whether it supervises the actors below its path.
    pub supervisor: bool,
    /// How often it has been started again, for any reason.
    pub restarts: u64,
    /// How often it has failed or panicked without being asked to.
    pub crashes: u64,
    /// Requests that it has accepted and not yet answered.
    pub queued: u64,
    /// The size of those requests.
    pub queued_bytes: u64,
    /// Why it last went down.
    pub last_failure: Option<String>,
    /// A fault that it lives with and is retrying, such as a full disk.
    pub trouble: Option<String>,
}
