//! Looks for cycles of dependencies, after Adya's definitions of the isolation levels.
//!
//! A call depends on the one whose write it read (`wr`), on one whose write it replaced (`ww`), and
//! on one that read what it replaced (`rw`).

use super::graph::{Graph, Path};
use super::order::Order;
use super::{Checker, Kind, Verdict};

/// There is no cycle among commits and plain writes, where `rw` counts only for checked reads.
pub(super) fn check_serializability(order: &Order<'_>) -> Verdict {
    let cycle = dependencies(order, false).cycle();
    report(Checker::Serializability, order, cycle)
}

/// There is still none with quorum reads, and with each call after all that ended before it.
pub(super) fn check_atomicity(order: &Order<'_>) -> Verdict {
    let (mut graph, calls) = (dependencies(order, true), order.calls);
    let mut ends = Vec::from_iter((0..calls.len()).filter(|&n| calls[n].is_acknowledged()));
    ends.sort_by_key(|&n| calls[n].ended);
    // A node for each end keeps the edges few.
    let end_of = |n: usize| calls.len() + n;
    ends.iter().for_each(|&n| graph.link(n, end_of(n), "time"));
    ends.windows(2).for_each(|pair| graph.link(end_of(pair[0]), end_of(pair[1]), "time"));
    for (n, call) in order.effective() {
        if let Some(&last) = ends[..ends.partition_point(|&it| calls[it].ended < call.sent)].last()
        {
            graph.link(end_of(last), n, "time");
        }
    }
    report(Checker::Atomicity, order, graph.cycle())
}

/// Every cycle among commits and snapshots has two `rw` in a row.
///
/// Each call is a start and a later commit. `wr` and `ww` lead from a commit to a start, and `rw`
/// from a start to a commit. Plain writes are left out, since snapshots may disagree about them.
pub(super) fn check_snapshot_isolation(order: &Order<'_>) -> Verdict {
    let calls = order.calls;
    let (mut graph, commit_of) = (Graph::new(calls.len() * 2), |n: usize| calls.len() + n);
    let is_commit = |&n: &usize| calls[n].is_commit();
    for (n, call) in calls.iter().enumerate().filter(|(n, _)| is_commit(n)) {
        graph.link(n, commit_of(n), "");
        order.successors(n).filter(is_commit).for_each(|it| graph.link(commit_of(n), it, "ww"));
        for read in &call.reads {
            if let Some(writer) = order.writer(read).filter(is_commit) {
                graph.link(commit_of(writer), n, "wr");
            }
            if call.kind == Kind::Transaction {
                let overwriters = order.overwriters(read).iter().copied().filter(is_commit);
                overwriters.for_each(|it| graph.link(n, commit_of(it), "rw"));
            }
        }
    }
    let between_calls = |cycle: Path| {
        let edges = cycle.into_iter().filter(|(_, label)| !label.is_empty());
        edges.map(|(node, label)| (node % calls.len(), label)).collect()
    };
    report(Checker::SnapshotIsolation, order, graph.cycle().map(between_calls))
}

/// No `ww` leaves a plain write, which a write that ended before it began may have superseded.
fn dependencies(order: &Order<'_>, with_reads: bool) -> Graph {
    let mut graph = Graph::new(order.calls.len() * 2);
    let takes_part = |kind| kind != Kind::Search && (with_reads || kind != Kind::Read);
    for (n, call) in order.effective().filter(|(_, call)| takes_part(call.kind)) {
        if call.is_commit() {
            order.successors(n).for_each(|later| graph.link(n, later, "ww"));
        }
        for read in &call.reads {
            let binds = |&writer: &usize| call.checks(read) || order.calls[writer].is_commit();
            if let Some(writer) = order.writer(read).filter(binds) {
                graph.link(writer, n, "wr");
            }
            if call.checks(read) {
                order.overwriters(read).iter().for_each(|&later| graph.link(n, later, "rw"));
            }
        }
    }
    graph
}

fn report(checker: Checker, order: &Order<'_>, cycle: Option<Path>) -> Verdict {
    let Some(cycle) = cycle else { return Ok(()) };
    let edges = cycle.into_iter().filter_map(|(n, label)| Some((order.calls.get(n)?, label)));
    let (calls, labels): (Vec<_>, Vec<_>) = edges.unzip();
    checker.reports(format!("these calls form a cycle, by {}", labels.join(", ")), calls)
}
