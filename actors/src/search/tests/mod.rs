//! Search on one node, through the calls that the cluster makes.

mod containment;
mod filters;
mod graph;
mod lifecycle;
mod recall;
mod rig;
#[cfg(target_os = "linux")]
mod simulated;
