//! Documents and searches across the ring.
