//! Real membership actors and storage, on a network in memory.

mod changes;
mod faults;
mod nodes;
mod starting;
