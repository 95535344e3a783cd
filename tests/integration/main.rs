//! The product as its users meet it: the binary, the embedded node and the client.
//!
//! These are modules of one program, since each program is slow to link.
#![expect(clippy::unwrap_used, reason = "a failed step of a test's set-up fails the test")]

mod answers;
mod backup;
mod bench;
mod blocking;
mod builders;
mod churn;
mod command_line;
mod commits;
mod conditions;
mod contention;
mod conveniences;
mod crashes;
mod damage;
mod documents;
#[path = "../overload/http.rs"]
#[expect(dead_code, reason = "the overload tests use the rest")]
mod http;
mod http_conditions;
mod isolation;
mod keys;
mod operations;
mod partial_updates;
mod plans;
mod processes;
mod public_data;
mod refusals;
mod reindexing;
mod released;
mod rings;
mod tickets;
mod transactions;
mod txn;
