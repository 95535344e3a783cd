//! Tests of whole nodes.

pub mod harness;
mod lone;
