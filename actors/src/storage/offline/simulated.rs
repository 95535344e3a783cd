//! The same work on a file system that a test provides.

use std::path::Path;
use std::sync::Arc;

use clewdb_protocol::Result;
use clewdb_protocol::admin::{BackupReport, SalvageReport, VerifyReport};

use super::{Verification, restore_between, salvage_in};
use crate::storage::disk::{Directory, FileSystem};

/// The commands for a stopped store or a backup.
pub struct Offline(pub Arc<dyn FileSystem>);

impl Offline {
    /// As [`super::verify`].
    pub fn verify(&self, dir: &Path) -> Result<VerifyReport> {
        Ok(Verification::take(&self.directory(dir)?)?.report)
    }

    /// As [`super::restore`].
    pub fn restore(&self, backup: &Path, dir: &Path) -> Result<BackupReport> {
        restore_between(&self.directory(backup)?, &self.directory(dir)?)
    }

    /// As [`super::salvage`].
    pub fn salvage(&self, dir: &Path) -> Result<SalvageReport> {
        salvage_in(&self.directory(dir)?)
    }

    fn directory(&self, path: &Path) -> Result<Directory> {
        Directory::new(Arc::clone(&self.0), path)
    }
}
