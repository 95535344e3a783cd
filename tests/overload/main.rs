//! Real nodes under more than they can take, and under requests past each limit.
//!
//! These tests time the nodes and fill the machine, so they are a program of their own and run one
//! at a time. They measure through `/proc`.
#![cfg(target_os = "linux")]
#![expect(clippy::unwrap_used, reason = "a failed step of a test's set-up fails the test")]

mod connections;
mod floods;
mod generated;
mod http;
mod import;
mod limits;
mod memory;
#[path = "../integration/processes.rs"]
#[expect(dead_code, reason = "the other integration tests use the rest")]
mod processes;
mod rig;
mod unheard;
