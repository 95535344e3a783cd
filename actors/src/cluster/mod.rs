//! Membership and replication.

pub mod clock;
pub mod coordinator;
pub mod documents;
pub mod hints;
pub mod repair;
pub mod replica;
pub mod ring;
pub mod sim;
pub mod streaming;
pub mod swim;
pub mod wire;
