//! Supervised ractor actors behind bounded handles.
//!
//! A subsystem implements [`Worker`], makes a [`Handle`] for its callers, and gives a
//! [`Supervisor`] a function that recovers the worker's state. That function runs again after every
//! crash, and the handle follows the actor from one incarnation to the next.

mod branch;
mod child;
mod context;
mod handle;
mod restart;
mod shell;
mod supervisor;
#[cfg(test)]
mod tests;
mod tree;

pub use context::{Context, Generation};
pub use handle::{CallError, Capacity, Handle, Reply};
pub use restart::{RestartPolicy, Strategy};
pub use shell::Worker;
pub use supervisor::Supervisor;
pub use tree::{Fault, Tree};
