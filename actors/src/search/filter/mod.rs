//! Search by filter.
