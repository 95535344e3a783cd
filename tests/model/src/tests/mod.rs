//! The design holds in each small configuration, and fails without each of its safeguards.

mod design;
mod safeguards;
