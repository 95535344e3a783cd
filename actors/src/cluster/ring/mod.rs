//! The cluster's ring.
