//! ClewDB.
