//! The cluster's sim.
