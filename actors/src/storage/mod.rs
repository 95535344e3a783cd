//! The LSM engine.

mod condition;
mod config;
mod damage;
mod interim;
mod observer;
mod record;
mod retention;

pub use condition::{Applied, Condition};
pub use config::Config;
pub use damage::{Damage, TableId};
pub use interim::*;
pub use observer::{Change, Observer, Previous};
pub use record::{Header, Keyspace, Record, RecordRef, SeqNo, StoreId, Write};
pub use retention::Retention;
