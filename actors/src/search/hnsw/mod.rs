//! A hierarchical navigable small-world graph (Malkov and Yashunin) over codes.
//!
//! Any number of threads link nodes while any number of others walk. A walk takes no lock: it may
//! see a list of links half rewritten, but every link that it sees leads to a finished code.

mod graph;
mod link;
mod walk;

pub(super) use graph::Graph;
pub(super) use link::Linker;
pub(super) use walk::{Near, Scratch, Walk};

pub(super) use super::node::{NO_NODE, Node};
