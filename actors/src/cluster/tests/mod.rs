//! Tests of whole nodes.

mod clocks;
mod commits;
mod copies;
mod counters;
mod disks;
mod fencing;
pub mod harness;
mod hints;
mod indexes;
mod joins;
pub mod load;
mod lone;
mod overload;
mod planted;
mod reads;
mod resilience;
mod scans;
mod seeded;
mod statistics;
mod writes;

fn raw(documents: Vec<clewdb_protocol::Document>) -> Vec<clewdb_protocol::RawDocument> {
    documents.into_iter().map(|document| document.try_into().unwrap()).collect()
}
