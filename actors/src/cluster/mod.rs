//! Membership and replication.
