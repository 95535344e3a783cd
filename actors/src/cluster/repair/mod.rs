//! The cluster's repair.
