//! Checks each snapshot, transaction and search by itself.
//!
//! A snapshot *has* the writes that it read, those acknowledged before it was opened, and all that
//! these depend on. None of its reads may return a version that one of them replaced.

use std::collections::BTreeMap;

use super::graph::Graph;
use super::order::Order;
use super::{Call, Checker, Kind, Verdict};

const CHECKER: Checker = Checker::SnapshotIsolation;

pub(super) fn check(order: &Order<'_>) -> Verdict {
    if let Some((item, rivals)) = order.lost_update {
        let what = format!("an update of {item} was lost: two commits replaced one version");
        return CHECKER.reports(what, rivals.map(|n| &order.calls[n]));
    }
    let needs = needs(order);
    for (n, call) in order.calls.iter().enumerate().filter(|(_, it)| it.kind == Kind::Transaction) {
        check_repeatable(call)?;
        check_contents(order, &needs, call)?;
        if order.took_effect[n] {
            check_first_committer(order, call)?;
        }
    }
    Ok(())
}

pub(super) fn check_searches(order: &Order<'_>) -> Verdict {
    for search in order.calls.iter().filter(|call| call.kind == Kind::Search) {
        for read in &search.reads {
            let mut later = order.overwriters(read).iter().map(|&n| &order.calls[n]);
            if let Some(missed) = later.find(|it| it.acknowledged_before(search.began)) {
                let what = format!("an acknowledged write of {} was missed", read.item);
                return Checker::Search.reports(what, [missed, search]);
            }
        }
    }
    Ok(())
}

/// Leads from each call to those that a snapshot must have with it.
fn needs(order: &Order<'_>) -> Graph {
    let mut graph = Graph::new(order.calls.len());
    let mut sessions = BTreeMap::<_, Vec<usize>>::new();
    for (n, call) in order.effective() {
        if call.writes.is_empty() && call.kind != Kind::Read {
            continue;
        }
        if call.is_commit() {
            order.successors(n).for_each(|later| graph.link(later, n, "replaced"));
        }
        for read in &call.reads {
            let binds = |&writer: &usize| call.checks(read) || order.calls[writer].is_commit();
            if let Some(writer) = order.writer(read).filter(binds) {
                graph.link(n, writer, "read");
            }
        }
        if call.is_causal {
            sessions.entry(call.client).or_default().push(n);
        }
    }
    for session in sessions.values() {
        for &n in session {
            let precedes =
                |it: &&usize| order.calls[**it].acknowledged_before(order.calls[n].began);
            let earlier = session.iter().filter(precedes);
            if let Some(&last) = earlier.max_by_key(|&&it| order.calls[it].ended) {
                graph.link(n, last, "followed in its client");
            }
        }
    }
    graph
}

fn check_repeatable(call: &Call) -> Verdict {
    let mut first = BTreeMap::new();
    match call.reads.iter().find(|it| *first.entry(&it.item).or_insert(&it.found) != &it.found) {
        Some(read) => CHECKER.reports(format!("a read of {} did not repeat", read.item), [call]),
        None => Ok(()),
    }
}

fn check_contents(order: &Order<'_>, needs: &Graph, snapshot: &Call) -> Verdict {
    let read = snapshot.reads.iter().filter_map(|read| order.writer(read));
    let is_owed = |call: &Call| !call.writes.is_empty() && call.acknowledged_before(snapshot.began);
    let owed = order.effective().filter(|(_, call)| is_owed(call)).map(|(n, _)| n);
    let reasons = [
        (needs.paths(owed), "was acknowledged before it was opened"),
        (needs.paths(read), "it read from"),
    ];
    for (paths, reason) in reasons {
        for read in &snapshot.reads {
            let mut later = order.overwriters(read).iter();
            let Some((path, missed)) = later.find_map(|&n| Some((paths.to(n)?, n))) else {
                continue;
            };
            let links =
                String::from_iter(path.iter().map(|(_, it)| format!(", which {it} the next")));
            let what = format!(
                "a snapshot lacks the write of {} by a call that {reason}{links}",
                read.item
            );
            let calls = path.iter().map(|&(n, _)| n).chain([missed]).map(|n| &order.calls[n]);
            return CHECKER.reports(what, [snapshot].into_iter().chain(calls));
        }
    }
    Ok(())
}

/// No commit has put an item that `transaction` wrote or checked, between its snapshot and its commit.
fn check_first_committer(order: &Order<'_>, transaction: &Call) -> Verdict {
    let rivals = order.effective().map(|(_, rival)| rival).filter(|rival| {
        rival.is_commit() && rival.sent > transaction.opened && !std::ptr::eq(*rival, transaction)
    });
    for rival in rivals {
        for (item, _) in rival.writes.iter().filter(|(_, value)| value.is_some()) {
            let wrote = transaction.writes.get(item);
            let came_first = rival.acknowledged_before(transaction.sent)
                && (wrote.is_some() || transaction.expects(item).is_some());
            // Of two that were open at once, whichever committed second should have failed.
            let overlapped = rival.kind == Kind::Transaction
                && transaction.sent > rival.opened
                && wrote.is_some_and(Option::is_some);
            if came_first || overlapped {
                let what = format!("a transaction committed though {item} had changed under it");
                return CHECKER.reports(what, [transaction, rival]);
            }
        }
    }
    Ok(())
}
