//! Histories of one item.

use super::*;

#[test]
fn only_one_of_two_conditions_on_a_version_holds() {
    let first = ["commit 0 0-1 x:- x=1", "commit 1 2-9 x:1 x=2"];
    sound(&[first[0], first[1], "commit 2 2-9 x:1 x=3 refused", "read 2 2-9 x:2"]);
    breaks(Linearizability, &[first[0], first[1], "commit 2 2-9 x:1 x=3"]);
    breaks(Linearizability, &["commit 0 0-9 x:- x=1", "commit 1 0-9 x:- x=2"]);
    sound(&["commit 0 0-9 x:- x=1", "commit 1 0-9 x:- x=2", "commit 2 0-9 x:* x=-"]);
    breaks(Linearizability, &["commit 0 0-1 x:* x=1"]);
}

#[test]
fn a_write_of_unknown_outcome_takes_effect_late_or_never_and_a_refused_one_never() {
    let unknown = "commit 0 0-1 x:- x=1 unknown";
    sound(&[unknown, "read 1 5-6 x:-"]);
    sound(&[unknown, "read 1 5-6 x:-", "read 1 50-51 x:1"]);
    breaks(Linearizability, &[unknown, "read 1 5-6 x:1", "read 1 7-8 x:-"]);
    breaks(Linearizability, &[unknown, "commit 1 2-3 x=2", "read 1 7-8 x:1"]);
    breaks(Linearizability, &["commit 0 0-1 x=1 refused", "read 1 5-6 x:1"]);
    breaks(Linearizability, &["read 1 5-6 x:1", "commit 0 7-8 x=1"]);
}

#[test]
fn a_delete_stays_and_explains_only_what_it_can() {
    let (put, delete) = ("commit 0 0-1 x=1", "commit 0 2-3 x:1 x=-");
    breaks(Linearizability, &[put, delete, "read 1 4-5 x:1"]);
    sound(&[put, delete, "commit 1 4-5 x:- x=2", "read 1 6-7 x:2"]);
    let unknown = "commit 0 2-3 x:1 x=- unknown";
    breaks(Linearizability, &[put, unknown, "commit 1 4-5 x:- x=2", "read 1 6-7 x:-"]);
}

#[test]
fn a_failed_condition_is_a_read_of_the_version_that_it_reports() {
    let judge = |more: &[&str]| {
        let calls = history(&[&["commit 0 0-1 x=1"], more].concat());
        calls.name("x", "a", 1);
        checkers(&calls)
    };
    let (unknown, failure) = ("plain 0 2-3 x=2 unknown", "read 1 4-5 x:@b");
    assert_eq!(judge(&[unknown, failure]), []);
    assert_eq!(judge(&[unknown, failure, "read 1 6-7 x:1"]), [Linearizability]);
    assert_eq!(judge(&[failure]), [Linearizability]);
    assert!(judge(&["commit 0 2-3 x=2", "read 1 4-5 x:@a"]).contains(&Linearizability));
}

#[test]
fn one_version_names_one_value() {
    let judge = |names: [(&str, &str, Value); 2]| {
        let calls = Calls::default();
        names.into_iter().for_each(|(item, version, value)| calls.name(item, version, value));
        checkers(&calls)
    };
    assert_eq!(judge([("x", "a", 1), ("y", "a", 2)]), []);
    assert_eq!(judge([("x", "a", 1), ("x", "a", 2)]), [Linearizability]);
    assert_eq!(judge([("x", "a", 1), ("x", "b", 1)]), [Linearizability]);
}

#[test]
fn a_plain_write_is_superseded_only_by_a_plain_write_within_the_skew() {
    let (first, swap) = ("plain 0 0-1 x=1", "commit 2 20-21 x:1 x=3");
    sound(&[first, "plain 1 4-5 x=2", swap]);
    breaks(Linearizability, &[first, "plain 1 8-9 x=2", swap]);
    breaks(Linearizability, &[first, "plain 0 4-5 x=2", swap]);
    breaks(Linearizability, &[first, "plain 1 4-5 x=2", "read 1 6-7 x:2", swap]);
    breaks(Linearizability, &["commit 0 0-1 x=1", "plain 1 2-3 x=2", "read 1 4-5 x:1"]);
}

#[test]
fn a_plain_write_never_vanishes_under_a_conditional_one_but_may_override_it() {
    let (first, swap) = ("plain 0 0-1 x=1", "commit 2 20-30 x:1 x=3");
    breaks(Linearizability, &[first, swap, "plain 1 22-28 x=2", "read 1 40-41 x:3"]);
    sound(&[first, swap, "plain 1 22-28 x=2", "read 1 40-41 x:2"]);
    sound(&[first, "plain 1 10-11 x=2 unknown", swap, "read 1 40-41 x:3", "read 1 42-43 x:2"]);
}
