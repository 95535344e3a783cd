//! What the handles and the actors of a store share. It outlives the actors, and holds no lock on
//! the directory.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use arc_swap::ArcSwap;

use super::disk::Directory;
use super::health::Health;
use super::output::TableMaker;
use super::read::{Published, View};
use super::{Config, MetaRecords, StoreId};

pub(super) struct Shared {
    pub store_id: StoreId,
    pub published: Arc<Published>,
    /// Only the writer replaces it.
    pub meta: ArcSwap<MetaRecords>,
    pub tables: Arc<TableMaker>,
    pub health: Arc<Health>,
    /// Whether each manifest from now on is to allow the keyspace of transactions.
    pub wants_transactions: AtomicBool,
}

impl Shared {
    pub fn dir(&self) -> &Directory {
        &self.tables.dir
    }

    pub fn config(&self) -> &Config {
        &self.tables.config
    }

    /// Publishes a changed view. `change` runs again if another change came between.
    pub fn publish(&self, change: impl Fn(&mut View)) {
        self.published.view.rcu(|view| {
            let mut view = View::clone(view);
            change(&mut view);
            view
        });
        self.health.signal();
    }
}
