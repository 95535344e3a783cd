//! The cluster's streaming.
