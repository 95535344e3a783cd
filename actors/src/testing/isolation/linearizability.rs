//! Searches, item by item, for an instant within each call at which it could have taken effect.
//!
//! A plain write may instead have no effect, if the item's last plain write can have a higher stamp.
//! A commit never supersedes one in that way.
//!
//! A write of unknown outcome whose value no call names may take effect any number of times. That
//! keeps the search small, and misses only a breach that a second effect would explain.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::{Call, Checker, Found, Kind, Value, Verdict};
use crate::testing::history::Outcome;

/// How many calls before the one that has no place are shown with it.
const CONTEXT: usize = 8;

/// What one call does to the item.
struct Step<'a> {
    call: &'a Call,
    expects: Option<&'a Found>,
    writes: Option<Option<Value>>,
    once: bool,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct State {
    taken: Vec<bool>,
    value: Option<Value>,
    last_plain: Option<usize>,
}

/// `is_named` says whether the version of an item's value is known.
pub(super) fn check(
    calls: &[Call],
    is_named: impl Fn(&str, Value) -> bool,
    skew: Duration,
) -> Verdict {
    let mut items = BTreeMap::<&str, Vec<Step<'_>>>::new();
    for call in calls.iter().filter(|call| call.outcome != Outcome::Refused) {
        let checked = call.reads.iter().filter(|read| call.is_acknowledged() && call.checks(read));
        for item in BTreeSet::from_iter(checked.map(|read| &read.item).chain(call.writes.keys())) {
            let (expects, writes) = (call.expects(item), call.writes.get(item).copied());
            items.entry(item).or_default().push(Step { call, expects, writes, once: true });
        }
    }
    for (item, mut steps) in items {
        steps.sort_by_key(|step| step.call.sent);
        let expected = Vec::from_iter(steps.iter().filter_map(|step| step.expects));
        for step in steps.iter_mut().filter(|step| !step.call.is_acknowledged()) {
            let put = step.writes.flatten();
            step.once = put.is_some_and(|value| expected.contains(&&Found::Value(value)));
        }
        if let Some(stuck) = search(&steps, |value| is_named(item, value), skew) {
            let by_then = steps.partition_point(|it| it.call.sent <= steps[stuck].call.ended);
            let shown = steps[stuck.saturating_sub(CONTEXT)..by_then].iter().map(|it| it.call);
            let what = format!("no order of the calls on {item} explains {}", steps[stuck].call);
            return Checker::Linearizability.reports(what, shown);
        }
    }
    Ok(())
}

/// `None` if there is an order. Otherwise the step that the longest attempt could not take.
fn search(steps: &[Step<'_>], is_named: impl Fn(Value) -> bool, skew: Duration) -> Option<usize> {
    let holds = |expects: Option<&Found>, value: Option<Value>| match expects {
        None => true,
        Some(Found::Present) => value.is_some(),
        Some(Found::Version(_)) => value.is_some_and(|value| !is_named(value)),
        Some(found) => *found == Found::from(value),
    };
    let start = State { taken: vec![false; steps.len()], value: None, last_plain: None };
    let (mut open, mut seen, mut furthest) = (vec![start], BTreeSet::new(), None);
    while let Some(state) = open.pop() {
        if !seen.insert(state.clone()) {
            continue;
        }
        let left = (0..steps.len()).filter(|&n| !state.taken[n]);
        let owed = left.clone().filter(|&n| steps[n].call.is_acknowledged());
        let (deadline, due) = owed.map(|n| (steps[n].call.ended, n)).min()?;
        furthest = furthest.max(Some((deadline, due)));
        let begun = left.take_while(|&n| steps[n].call.sent <= deadline);
        let mut ready = Vec::from_iter(begun.filter(|&n| holds(steps[n].expects, state.value)));
        // Taking a read as soon as it holds closes no way. The last of the others is tried first.
        match ready.iter().find(|&&n| steps[n].writes.is_none()) {
            Some(&read) => ready = vec![read],
            None => ready.sort_by_key(|&n| (steps[n].call.is_acknowledged(), std::cmp::Reverse(n))),
        }
        for n in ready {
            let (Step { call, writes, once, .. }, mut next) = (&steps[n], state.clone());
            next.taken[n] = *once;
            if call.kind == Kind::Plain {
                let may_beat_it = |last: usize| !steps[last].call.is_stamped_before(call, skew);
                if call.is_acknowledged() && state.last_plain.is_some_and(may_beat_it) {
                    open.push(next.clone());
                }
                next.last_plain = Some(n);
            }
            next.value = writes.unwrap_or(state.value);
            open.push(next);
        }
    }
    furthest.map(|(_, step)| step)
}
