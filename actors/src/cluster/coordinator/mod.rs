//! The cluster's coordinator.
