//! Work on a store's files as a whole. All of it blocks, and only a backup is of a running store.

mod backup;
mod salvage;
#[cfg(feature = "testing")]
pub(super) mod simulated;
mod verification;

use std::path::Path;
use std::sync::Arc;

use clewdb_protocol::Result;
use clewdb_protocol::admin::{BackupReport, SalvageReport, VerifyReport};

pub(super) use backup::{back_up, restore_between};
pub(super) use salvage::salvage_in;
pub(super) use verification::Verification;

use super::disk::{Directory, SystemDisk};

/// Checks every checksum of a stopped store or a backup, and changes nothing. Damage is no error
/// here: it is in the report.
pub fn verify(dir: &Path) -> Result<VerifyReport> {
    Ok(Verification::take(&on_disk(dir)?)?.report)
}

/// Checks a backup, and copies it into the empty or missing directory `dir` under a new store id.
pub fn restore(backup: &Path, dir: &Path) -> Result<BackupReport> {
    restore_between(&on_disk(backup)?, &on_disk(dir)?)
}

/// Makes a damaged store sound by keeping what is readable, under a new store id. A sound store is
/// left as it is.
pub fn salvage(dir: &Path) -> Result<SalvageReport> {
    salvage_in(&on_disk(dir)?)
}

fn on_disk(path: &Path) -> Result<Directory> {
    Directory::new(Arc::new(SystemDisk), path)
}
