//! The write-ahead log: one file per memtable, one frame per group of writes.
//!
//! A frame is valid only in its own log and at its own offset, so stale frames in recycled space
//! never replay. It also says how far the log had been synced, which tells damage from a torn tail.

mod format;
mod replay;
mod writer;

pub(super) use format::LogHeader;
pub(super) use replay::{LogEnd, replay};
pub(super) use writer::{Log, RecycledLog};
