//! The QUIC listener and the links to peers.
