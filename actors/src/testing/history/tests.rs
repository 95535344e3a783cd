use std::future::{pending, ready};

use clewdb_protocol::Error;
use futures_util::FutureExt;
use proptest::prelude::*;

use super::Outcome::{Acknowledged as Acked, Refused, Unknown};
use super::*;

const SKEW: Duration = Duration::from_millis(5);

/// The empty text stands for no value.
fn value(text: &str) -> Option<Bytes> {
    (!text.is_empty()).then(|| Bytes::copy_from_slice(text.as_bytes()))
}

fn write(client: usize, text: &str, began: u64, ended: u64, outcome: Outcome) -> Write {
    let [began, ended] = [began, ended].map(Duration::from_millis);
    Write { client: ClientId(client), value: value(text), began, ended, outcome }
}

fn read(text: &str, began: u64, ended: u64) -> Read {
    let [began, ended] = [began, ended].map(Duration::from_millis);
    Read { settles: true, value: value(text), began, ended }
}

/// Judges reads that are made one after another, once all the writes have ended.
fn breach(writes: &[Write], answers: &[&str]) -> Option<Breach> {
    let reads = (100..).step_by(2).zip(answers).map(|(at, text)| read(text, at, at + 1));
    check::key(&"k".into(), writes, &Vec::from_iter(reads), SKEW).err().map(|found| found.breach)
}

#[test]
fn a_lost_write_is_caught() {
    assert_eq!(breach(&[write(0, "a", 0, 1, Acked)], &[""]), Some(Breach::Lost));
    let deleted_before = [write(0, "", 0, 1, Acked), write(0, "a", 2, 3, Acked)];
    assert_eq!(breach(&deleted_before, &[""]), Some(Breach::Lost));
    let delete_refused = [write(0, "a", 0, 1, Acked), write(0, "", 2, 3, Refused)];
    assert_eq!(breach(&delete_refused, &[""]), Some(Breach::Lost));
    let overwritten = [write(0, "a", 0, 1, Acked), write(0, "b", 2, 3, Acked)];
    assert_eq!(breach(&overwritten, &["a"]), Some(Breach::Stale));
    assert_eq!(breach(&overwritten, &["b"]), None);
}

#[test]
fn an_undone_delete_is_caught() {
    let deleted = |outcome| [write(0, "a", 0, 1, Acked), write(0, "", 2, 3, outcome)];
    assert_eq!(breach(&deleted(Acked), &["a"]), Some(Breach::Undeleted));
    assert_eq!(breach(&deleted(Unknown), &["", "a"]), Some(Breach::Undeleted));
    assert_eq!(breach(&deleted(Unknown), &["a", ""]), None);
    let late = |outcome| [write(0, "a", 0, 1, outcome), write(1, "", 10, 11, Acked)];
    assert_eq!(breach(&late(Unknown), &["a"]), None);
    assert_eq!(breach(&late(Outcome::Stamped), &["a"]), Some(Breach::Undeleted));
}

#[test]
fn a_search_may_go_back_but_not_past_an_acknowledged_write() {
    let writes = [write(0, "a", 0, 1, Acked), write(0, "b", 2, 3, Unknown)];
    let searches = |answers: [&str; 2]| {
        let search = |text, at| Read { settles: false, ..read(text, at, at + 1) };
        let reads = [search(answers[0], 10), search(answers[1], 20)];
        check::key(&"k".into(), &writes, &reads, SKEW).err().map(|found| found.breach)
    };
    assert_eq!(searches(["b", "a"]), None);
    assert_eq!(searches(["b", ""]), Some(Breach::Lost));
}

#[test]
fn reads_that_go_back_are_caught() {
    let unknown = [write(0, "a", 0, 1, Acked), write(0, "b", 2, 3, Unknown)];
    assert_eq!(breach(&unknown, &["a", "b", "b"]), None);
    assert_eq!(breach(&unknown, &["b", "a"]), Some(Breach::Stale));
    let concurrent = [write(0, "a", 0, 9, Unknown), write(1, "b", 0, 9, Unknown)];
    assert_eq!(breach(&concurrent, &["", "b", "a"]), None);
    assert_eq!(breach(&concurrent, &["a", "b", "a"]), Some(Breach::Stale));
    assert_eq!(breach(&concurrent, &["a", ""]), Some(Breach::Lost));
}

#[test]
fn values_that_nobody_wrote_are_caught() {
    assert_eq!(breach(&[write(0, "a", 0, 1, Acked)], &["z"]), Some(Breach::Unwritten));
    assert_eq!(breach(&[write(0, "a", 200, 201, Acked)], &["a"]), Some(Breach::Unwritten));
    assert_eq!(breach(&[write(0, "a", 0, 1, Refused)], &["a"]), Some(Breach::Refused));
}

#[test]
fn two_clients_may_order_either_way_within_the_skew_only() {
    let apart = |gap: u64| [write(0, "a", 0, 1, Acked), write(1, "b", 1 + gap, 20, Acked)];
    assert_eq!(breach(&apart(4), &["a"]), None);
    assert_eq!(breach(&apart(6), &["a"]), Some(Breach::Stale));
}

#[test]
fn outcomes_are_recorded_and_a_dropped_write_is_unknown() {
    let history = History::default();
    let put = |value: &'static str, result| {
        history.write(ClientId(0), "k", Some(value.as_bytes()), ready(result)).now_or_never()
    };
    put("a", Ok(()));
    put("b", Err(Error::unavailable("")));
    put("c", Err(Error::outcome_unknown("")));
    assert!(history.write(ClientId(0), "k", Some(b"d"), pending()).now_or_never().is_none());
    history.read("k", ready(Ok(value("d")))).now_or_never();
    assert_eq!(history.totals(), Totals { acknowledged: 1, refused: 1, unknown: 2, reads: 1 });
    assert_eq!(history.check(SKEW), Ok(()));
    history.saw("k", value("b"), history.now());
    assert_eq!(history.check(SKEW).unwrap_err().breach, Breach::Refused);
}

proptest! {
    /// Call `n` takes effect on one register at time `10 * n + 50`, somewhere within its span.
    #[test]
    fn a_history_of_one_register_is_never_reported(
        calls in prop::collection::vec((0..6, 0..50u64, 0..50u64), 0..40),
    ) {
        let (mut writes, mut reads, mut register) = (Vec::new(), Vec::new(), String::new());
        for (n, (kind, before, after)) in calls.into_iter().enumerate() {
            let at = 10 * n as u64 + 50;
            let text = if before % 3 == 0 { String::new() } else { n.to_string() };
            match kind {
                0 | 1 => reads.push(read(&register, at - before, at + after)),
                2 => writes.push(write(n, &text, at - before, at + after, Unknown)),
                _ => {
                    let outcome = if kind == 3 { Unknown } else { Acked };
                    writes.push(write(n, &text, at - before, at + after, outcome));
                    register = text;
                }
            }
        }
        prop_assert_eq!(check::key(&"k".into(), &writes, &reads, Duration::ZERO), Ok(()));
    }
}
