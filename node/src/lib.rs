//! ClewDB.

#[doc(hidden)]
pub mod edge;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod files;
