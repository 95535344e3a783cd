//! The cluster's hints.
