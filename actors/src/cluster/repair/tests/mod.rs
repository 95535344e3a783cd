//! Tests of repair, streaming, tombstone collection and rebuilds, on whole nodes.

mod churn;
mod clocks;
mod convergence;
mod damage;
mod fixture;
mod parts;
mod streaming;
mod tombstones;
