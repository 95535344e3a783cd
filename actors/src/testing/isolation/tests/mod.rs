//! Histories that are written by hand, one call to a line.
//!
//! A line has the kind, the client, the times, and then what the call did: `x:1` read 1, `x!1` read
//! it for update, and `x=1` wrote it. `-` is absence, `*` any value and `@a` the version `a`. A last
//! word `unknown` or `refused` is the outcome. A transaction's times are those at which it began,
//! was open, was sent and ended.

mod generated;
mod registers;
mod transactions;

use super::Checker::{Atomicity, Linearizability, Search, Serializability, SnapshotIsolation};
use super::*;
use crate::testing::history::ClientId;

const SKEW: Duration = Duration::from_millis(5);

fn parse(line: &str) -> Call {
    let mut words = line.split_whitespace();
    let mut word = || words.next().unwrap();
    let (name, client) = (word(), ClientId(word().parse().unwrap()));
    let times = word().split('-').map(|time| Duration::from_millis(time.parse().unwrap()));
    let times = Vec::from_iter(times);
    let kind = match name {
        "plain" => Kind::Plain,
        "read" => Kind::Read,
        "search" => Kind::Search,
        "commit" => Kind::Commit,
        "snapshot" | "transaction" => Kind::Transaction,
        _ => panic!("{name} is no kind of call"),
    };
    let mut call = Call::new(client, kind, times[0]);
    call.ended = times[times.len() - 1];
    call.outcome = if name == "snapshot" { Outcome::Refused } else { Outcome::Acknowledged };
    match name {
        "snapshot" => (call.opened, call.sent) = (call.ended, call.ended),
        "transaction" => (call.opened, call.sent) = (times[1], times[2]),
        _ => {}
    }
    for word in words {
        match (word, word.split_at(1).0, &word[1..2], &word[2..]) {
            ("unknown", ..) => call.outcome = Outcome::Unknown,
            ("refused", ..) => call.outcome = Outcome::Refused,
            ("acausal", ..) => call.is_causal = false,
            (_, item, "=", value) => _ = call.writes.insert(item.to_owned(), value.parse().ok()),
            (_, item, how, "*") => call.read(item, Found::Present, how == "!"),
            (_, item, how, value) => match value.strip_prefix('@') {
                Some(version) => call.read(item, Found::Version(version.to_owned()), how == "!"),
                None => call.read(item, value.parse::<Value>().ok(), how == "!"),
            },
        }
    }
    call
}

fn history(lines: &[&str]) -> Calls {
    let calls = Calls::default();
    lines.iter().for_each(|line| _ = calls.record(parse(line)));
    calls
}

fn checkers(calls: &Calls) -> Vec<Checker> {
    calls.check(SKEW).iter().map(|violation| violation.checker).collect()
}

#[track_caller]
fn sound(lines: &[&str]) {
    let violations = history(lines).check(SKEW);
    assert!(violations.is_empty(), "{}", violations[0]);
}

#[track_caller]
fn breaks(checker: Checker, lines: &[&str]) {
    let found = checkers(&history(lines));
    assert!(found.contains(&checker), "{checker} is not among {found:?}");
}

#[test]
fn a_violation_names_its_checker_and_shows_its_calls() {
    let skew = ["transaction 0 0-1-5-9 x!- y=1", "transaction 1 0-1-5-9 y!- x=2"];
    let shown = history(&skew).check(SKEW)[0].to_string();
    assert!(shown.starts_with("serializability: these calls form a cycle, by rw, rw\n"), "{shown}");
    assert!(shown.contains("checked x Absent, put y 1") && shown.contains("put x 2"), "{shown}");
}

#[test]
fn a_partial_update_stays_once_it_is_acknowledged_or_read() {
    let (updates, at) = (PartialUpdates::default(), Duration::from_millis);
    let outcomes = [Outcome::Acknowledged, Outcome::Unknown, Outcome::Refused];
    for (field, outcome) in ["a", "u", "r"].into_iter().zip(outcomes) {
        updates.begin("d", field);
        updates.end("d", field, outcome, at(5)).unwrap();
    }
    let passes = |fields: &str, began| {
        updates.check("d", |field| fields.contains(field), at(began), at(began + 1)).is_ok()
    };
    assert!(passes("", 4) && passes("a", 6));
    assert!(!passes("", 6) && !passes("ar", 6));
    assert!(passes("au", 8) && !passes("a", 10));
    assert!(updates.end("d", "u", Outcome::Refused, at(12)).is_err());
}
