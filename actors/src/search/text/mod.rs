//! Search by text.
