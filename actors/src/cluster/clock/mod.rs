//! The cluster's clock.
