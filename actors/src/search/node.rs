//! The numbers that a graph's links and the rows of its codes have in common.

/// A place in a graph.
pub(super) type Node = u32;

/// Ends a list of links, so that zeroed memory is an empty graph. No vector has this place.
pub(super) const NO_NODE: Node = 0;
