//! Indexes derived from the documents on this node.
pub mod filter;
pub mod text;
