//! Histories of several items.

use super::*;

#[test]
fn a_snapshot_repeats_and_shows_no_refused_write() {
    let write = "commit 0 2-3 x=1";
    sound(&[write, "snapshot 1 0-9 x:- x:-"]);
    breaks(SnapshotIsolation, &[write, "snapshot 1 0-9 x:- x:1"]);
    breaks(SnapshotIsolation, &["transaction 0 0-1-2-3 x=1 refused", "snapshot 1 0-9 x:1"]);
}

#[test]
fn a_snapshot_has_whole_transactions_and_what_they_read() {
    let both = "commit 0 0-1 x=1 y=1 unknown";
    sound(&[both, "snapshot 1 2-3 x:- y:-", "snapshot 1 4-5 x:1 y:1"]);
    breaks(SnapshotIsolation, &[both, "snapshot 1 2-3 x:1 y:-"]);
    breaks(SnapshotIsolation, &[both, "transaction 2 2-3-4-5 x:1 z=2", "snapshot 1 0-9 z:2 y:-"]);
    let moved = ["commit 0 0-1 x=1", "commit 0 2-9 x:1 x=- y=2"];
    breaks(SnapshotIsolation, &[moved[0], moved[1], "snapshot 1 3-8 x:1 y:2"]);
}

#[test]
fn a_snapshot_and_a_search_have_what_was_acknowledged_before() {
    for write in ["commit 0 0-3 x=1", "plain 0 0-3 x=1"] {
        sound(&[write, "snapshot 1 2-9 x:-", "search 1 2-9 x:-"]);
        breaks(SnapshotIsolation, &[write, "snapshot 1 4-9 x:-"]);
        breaks(Search, &[write, "search 1 4-9 x:-"]);
    }
    sound(&["commit 0 0-9 x=1 y=1", "search 1 2-3 x:1 y:-", "search 1 4-5 x:- y:-"]);
}

#[test]
fn a_snapshot_follows_the_order_of_one_client() {
    let (second, snapshot) = ("plain 0 4-5 y=2", "snapshot 2 0-9 x:- y:2");
    breaks(SnapshotIsolation, &["plain 0 1-2 x=1", second, snapshot]);
    breaks(SnapshotIsolation, &["plain 1 1-2 x=1 unknown", "read 0 2-3 x:1", second, snapshot]);
    sound(&["plain 1 1-2 x=1", second, snapshot]);
    sound(&["plain 0 1-2 x=1 acausal", second, snapshot]);
    sound(&["plain 0 1-2 x=1 unknown", second, snapshot, "read 1 10-11 x:1"]);
}

#[test]
fn a_plain_write_in_a_snapshot_does_not_hide_half_of_a_transaction() {
    let writes = ["plain 0 0-1 x=1 unknown", "transaction 1 2-3-4-5 x:- x=2 y=2"];
    sound(&[writes[0], writes[1], "snapshot 2 1-9 x:1 y:2"]);
    breaks(SnapshotIsolation, &[writes[0], writes[1], "snapshot 2 1-9 x:1 y:-"]);
}

#[test]
fn two_snapshots_may_disagree_about_plain_writes_but_not_about_commits() {
    let fork = ["snapshot 2 1-8 x:1 y:-", "snapshot 3 1-8 x:- y:2"];
    sound(&["plain 0 0-9 x=1", "plain 1 0-9 y=2", fork[0], fork[1]]);
    breaks(SnapshotIsolation, &["commit 0 0-9 x=1", "commit 1 0-9 y=2", fork[0], fork[1]]);
}

#[test]
fn the_first_committer_wins() {
    let rival = "transaction 1 0-1-2-3 x:- x=2";
    sound(&[rival, "transaction 0 0-1-5-6 x:- x=1 refused"]);
    sound(&[rival, "transaction 0 0-1-5-6 x:- x=1 unknown"]);
    sound(&[rival, "transaction 0 0-1-5-6 x:- y=1"]);
    sound(&[rival, "transaction 0 0-4-5-6 x=1"]);
    for second in ["x:- x=1", "x=1", "x!- y=1"] {
        breaks(SnapshotIsolation, &[rival, &format!("transaction 0 0-1-5-6 {second}")]);
    }
    breaks(SnapshotIsolation, &["transaction 0 0-1-2-9 x=1", "transaction 1 0-1-2-9 x=2"]);
}

#[test]
fn write_skew_and_phantoms_need_unchecked_reads() {
    sound(&["transaction 0 0-1-5-9 x:- y:- x=1", "transaction 1 0-1-5-9 x:- y:- y=2"]);
    let first = "transaction 0 0-1-5-9 x!- y!- x=1";
    sound(&[first, "transaction 1 0-1-5-9 x:- y:- y=2"]);
    breaks(Serializability, &[first, "transaction 1 0-1-5-9 x!- y!- y=2"]);
    let deletes = ["transaction 0 2-3-5-9 x!1 y!1 x=-", "transaction 1 2-3-5-9 x!1 y!1 y=-"];
    breaks(Serializability, &["commit 2 0-1 x=1 y=1", deletes[0], deletes[1]]);
}

#[test]
fn a_transaction_that_only_reads_can_close_a_cycle() {
    let writers = ["transaction 0 0-1-2-20 x!- y!- x=1", "transaction 1 0-1-2-20 y!- y=2"];
    sound(&[writers[0], writers[1], "snapshot 2 5-6 x:- y:2"]);
    breaks(Serializability, &[writers[0], writers[1], "transaction 2 5-6-7-8 x!- y!2"]);
}

#[test]
fn once_a_quorum_read_has_returned_a_part_later_ones_see_the_rest() {
    let both = ["commit 0 0-1 x=1 y=1 unknown", "read 1 2-4 x:1"];
    sound(&[both[0], both[1], "read 2 3-6 y:-"]);
    breaks(Atomicity, &[both[0], both[1], "read 2 5-6 y:-"]);
}

#[test]
fn no_plain_write_slips_between_a_check_and_a_write() {
    let race = ["commit 0 0-20 x:- y=1", "plain 1 2-3 x=2"];
    sound(&[race[0], race[1], "read 1 4-5 y:1"]);
    breaks(Atomicity, &[race[0], race[1], "read 1 4-5 y:-"]);
}
