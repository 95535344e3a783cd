//! The LSM tree.
