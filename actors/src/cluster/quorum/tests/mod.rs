//! Tests of the counting, the choice of nodes and the hedging, with no socket and no sleep.

mod hedging;
mod tracker;
mod votes;
