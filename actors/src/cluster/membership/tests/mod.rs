//! Real membership actors and storage, on a network in memory.

mod changes;
mod faults;
mod levels;
mod nodes;
mod released;
mod starting;
