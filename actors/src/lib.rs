//! ClewDB's engine: supervised storage, search and cluster actors.
//!
//! This crate is the inside of `clewdb`, and nothing in it is promised to stay as it is. Programs
//! depend on `clewdb` or `clewdb-protocol` instead.
//!
//! Dependencies run one way: `cluster` → `search` → `storage` → `supervision`.

#[doc(hidden)]
pub mod cluster;
#[cfg(test)]
mod layering;
#[doc(hidden)]
pub mod search;
#[doc(hidden)]
pub mod storage;
#[doc(hidden)]
pub mod supervision;
#[cfg(any(test, fuzzing, feature = "testing"))]
#[doc(hidden)]
pub mod testing;
