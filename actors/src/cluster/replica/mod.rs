//! The cluster's replica.
