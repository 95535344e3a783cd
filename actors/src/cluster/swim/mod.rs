//! The cluster's swim.
