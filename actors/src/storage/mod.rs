//! The LSM engine: one leveled tree for each keyspace, behind one log.
//!
//! Four actors change it, restarted rest-for-one in this order: `manifest`, `memtable-writer`,
//! `flush-worker` and `compactor`. Each change ends in a new immutable view, and reads run on the
//! latest view without a lock or a message, also while the actors restart.
//!
//! `store` opens the engine and gives each actor its parts. All have the `shared` view and the `jobs`
//! that keep the directory locked. Only the writer has the log, and only the manifest the catalog.
//!
//! What must stay true:
//!
//! - A write becomes visible only after it is in the log, and a batch becomes visible all at once.
//! - A file is removed only after a manifest that does not need it is durable.
//! - A read that meets damage fails. It never answers with an older value, or with none.
//! - A synced write to `Meta` is in the control file before it is acknowledged.

mod background;
mod backpressure;
mod compaction;
mod condition;
mod config;
mod control;
mod damage;
mod disk;
mod encoding;
mod flush;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod health;
mod jobs;
mod levels;
mod manifest;
mod memtable;
mod meta;
mod meters;
mod observer;
mod offline;
mod output;
mod prefetch;
mod probe;
mod read;
mod record;
mod recovery;
mod retention;
mod scrub;
mod shared;
mod status;
mod store;
mod table;
#[cfg(test)]
mod tests;
mod wal;
mod writer;

pub use condition::{Applied, Condition};
pub use config::Config;
pub use damage::Damage;
pub(crate) use disk::create_dir_all;
pub use disk::{File, FileSystem, Lock, SyncPoint, TableId};
pub(crate) use encoding::Reader;
pub use meta::MetaRecords;
pub use observer::{Change, Observer, Previous};
#[cfg(feature = "testing")]
pub use offline::simulated::Offline;
pub use offline::{restore, salvage, verify};
pub(crate) use prefetch::{prefetch, prefetch_line};
pub use read::{Changes, Cursor, Snapshot};
pub use record::{Entry, Header, Keyspace, Record, RecordRef, SeqNo, StoreId, Write};
pub use recovery::OnLostWrites;
pub use retention::Retention;
pub use scrub::{ScrubPosition, ScrubStep};
pub use store::Storage;
#[cfg(any(test, fuzzing, feature = "testing"))]
pub(crate) use table::data_blocks;
pub(crate) use table::weighted_cache;
