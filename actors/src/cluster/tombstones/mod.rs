//! Which tombstones this node may drop.
//!
//! A tombstone has to outlive every older write that could still reach its key. Each partition
//! therefore has floors below which writes are turned away, and compaction drops only what lies
//! below them. The repairer raises the floors, once it has shown that all owners agree.

pub(super) mod floors;
mod retention;

pub(super) use floors::FloorStore;
