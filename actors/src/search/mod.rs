//! Indexes derived from the documents on this node.
