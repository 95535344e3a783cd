//! Backups of nodes under faults, and salvage of damaged stores. Both are judged on a copy of the disk.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use clewdb::simulated::Node;
use clewdb_actors::storage::{Config, Keyspace, Offline, SeqNo, Storage};
use clewdb_actors::supervision::Tree;
use clewdb_actors::testing::SimulatedDisk;
use clewdb_protocol::{ErrorKind, Result};

use crate::branches;
use crate::faults::Fault;
use crate::plan::Plan;
use crate::trace::{self, ensure};
use crate::workload::transactions::{ACCOUNTS, TWINS, check_books};

const RESTORED: &str = "/restored";

/// A backup that was reported done outlives a power cut. Any other is whole, or is refused.
pub async fn back_up(node: Arc<Node>, disk: SimulatedDisk, plan: Arc<Plan>) {
    let (path, began_at) =
        (PathBuf::from(format!("/backups/{}", rand::random::<u64>())), node.storage.seq());
    let outcome = node.database.admin().backup(&path).await;
    trace::event(format_args!("backup: {outcome:?}"));
    let disk = disk.copy().power_cut();
    match Offline(Arc::new(disk.clone())).restore(&path, RESTORED.as_ref()) {
        Ok(_) => {
            let checked = check_restored(&disk, began_at, &plan).await;
            ensure!(checked.is_ok(), "a restored backup cannot be read: {checked:?}");
            branches::reach("backups restored");
        }
        Err(refusal) => {
            // A table that is linked may be damaged just after the backup has read it back.
            let is_damaged = plan.has(Fault::Damage) && refusal.kind() == ErrorKind::Corruption;
            ensure!(outcome.is_err() || is_damaged, "a finished backup is refused: {refusal}");
            branches::reach("backups refused");
        }
    }
}

/// A backup is the node at one moment, no earlier than the command.
async fn check_restored(disk: &SimulatedDisk, began_at: SeqNo, plan: &Plan) -> Result<()> {
    let tree = Tree::start().await?;
    let store = Storage::open(tree.root(), RESTORED.as_ref(), Config::simulated(disk)).await?;
    ensure!(store.seq() >= began_at, "a backup ends at {:?}, before {began_at:?}", store.seq());
    if plan.is_lone() {
        let value =
            |key: &&str| store.get(Keyspace::Keys, key.as_bytes()).map(|found| found?.value);
        let values = |keys: &[&str]| keys.iter().map(value).collect::<Result<Vec<_>>>();
        check_books(&values(&ACCOUNTS)?, &values(&TWINS)?);
    }
    tree.shutdown().await
}

/// Salvage leaves a sound store, and lists what it could not read.
pub fn check_salvage(disk: &SimulatedDisk, store: &Path) -> Result<()> {
    let offline = Offline(Arc::new(disk.copy()));
    let (before, report) = (offline.verify(store)?, offline.salvage(store)?);
    ensure!(report.lost == before.damage, "salvage has reported {report:?} of {before:?}");
    report.lost.iter().for_each(|_| branches::reach("tables salvaged"));
    let left = offline.verify(store)?.damage;
    ensure!(left.is_empty(), "salvage has left {left:?}");
    Ok(())
}
