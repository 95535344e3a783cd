//! A program written against 0.1.0, which every later release must compile and run.
//!
//! It uses each public item of `clewdb` and `clewdb-protocol` that 0.1.0 does not hide, each flag of
//! its command line and each of its HTTP routes. It is frozen: if it fails, a promise is broken, and
//! it is the product that must change.

mod flags;
mod forms;
mod program;
mod routes;
mod signatures;
mod types;
