//! Where things are in a node's data directory. The secrets lie at its top.

use std::path::{Path, PathBuf};

/// The LSM tree: all that a backup needs.
pub(crate) fn storage(data: &Path) -> PathBuf {
    data.join("storage")
}

/// Saved indexes, which can be rebuilt.
pub(crate) fn indexes(data: &Path) -> PathBuf {
    data.join("indexes")
}
