//! No bytes make a decoder panic, not even under a right checksum.

use crate::storage::fuzz;
use crate::testing::mutation::survives;

#[test]
fn the_manifest_decoder_never_panics() {
    survives(fuzz::manifest, fuzz::manifest_seeds());
}

#[test]
fn the_log_decoder_never_panics() {
    survives(fuzz::log, fuzz::log_seeds());
}

#[test]
fn the_table_decoder_never_panics() {
    survives(fuzz::table, fuzz::table_seeds());
}

#[test]
fn the_control_file_decoder_never_panics() {
    survives(fuzz::control, fuzz::control_seeds());
}
