//! The map's rules by themselves, and real actors and storage on a network in memory.

mod changes;
mod faults;
mod maps;
mod nodes;
mod starting;
