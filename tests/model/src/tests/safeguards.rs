//! With one safeguard off, the checker finds a run that breaks the property named. `--nocapture`
//! prints each run.

use crate::check::{Checkable, counterexample};
use crate::commit::{Safeguard::*, Scenario, scenarios};
use crate::decree::{Decree, Event::*, Safeguard::*};
use crate::floor::{Floors, Safeguard::*};

fn breaks(model: impl Checkable, property: &'static str) {
    let steps = counterexample(model, property).expect("the safeguard made no difference");
    println!("broken: {property}{steps}");
}

macro_rules! needed {
    ($($test:ident: $model:expr, $safeguard:ident => $property:literal;)*) => {$(
        #[test]
        fn $test() {
            breaks($model.without($safeguard), $property);
        }
    )*};
}

/// Most counterexamples need no strays, and the search is shorter without them.
fn scenario(name: &str) -> Scenario {
    scenarios::named(name).unwrap().without_strays()
}

needed! {
    rivals_exclude: scenario("rivals"), RivalsExclude => "first committer wins";
    rivals_exclude_checks: scenario("write-skew"), RivalsExclude => "linearizable";
    intents_are_synced: scenario("atomic-reads"), IntentsAreSynced => "replicas follow decrees";
    release_names_attempt: scenario("absent"), ReleaseNamesAttempt => "replicas follow decrees";
    holders_recover: scenario("rivals"), HoldersRecover => "nothing stays blocked";
    decree_fixes_versions: scenarios::named("rivals").unwrap(), DecreeFixesVersions => "one version, one value";
    failure_is_confirmed: scenario("checked-key"), FailureIsConfirmed => "linearizable";
    check_needs_majority: scenario("absent"), CheckNeedsMajority => "linearizable";
    range_on_snapshot_nodes: scenario("phantom"), RangeOnSnapshotNodes => "linearizable";
    writes_wait: scenario("checked-key"), WritesWait => "linearizable";
    checks_block: scenario("checked-key"), ChecksBlock => "linearizable";
    reads_wait_before: scenario("atomic-reads"), ReadsWaitBefore => "atomic reads";
    reads_wait_after: scenario("checked-key"), ReadsWaitAfter => "linearizable";
    round_two_passes: scenario("snapshot-crash"), RoundTwoPasses => "whole snapshot";
    horizon_is_durable: scenario("snapshot-crash"), HorizonIsDurable => "whole snapshot";
    snapshot_keeps_its_nodes: scenario("snapshot"), SnapshotKeepsItsNodes => "repeatable snapshot";
    cut_keeps_intents: scenario("snapshot"), CutKeepsIntents => "whole snapshot";
    cut_intent_fails_read: scenario("snapshot"), CutIntentFailsRead => "whole snapshot";
    snapshot_writes_back: scenario("snapshot"), SnapshotWritesBack => "whole snapshot";
    laggards_are_asked: scenario("snapshot"), LaggardsAreAsked => "whole snapshot";
    laggards_report_checks: scenario("snapshot-check"), LaggardsReportChecks => "whole snapshot";
    acceptors_pass: scenario("snapshot"), AcceptorsPass => "fresh snapshot";
    finish_passes: scenario("snapshot-crash"), FinishPasses => "whole snapshot";
    finish_time_is_durable: scenario("commit-order"), FinishTimeIsDurable => "whole snapshot";
    commit_above_id: scenario("causality"), CommitAboveId => "causal snapshot";

    answer_awaits_decree: Decree::new(Forgetting, 1), AnswerAwaitsDecree => "one outcome";
    decrees_are_synced: Decree::new(Forgetting, 1), DecreesAreSynced => "one outcome";
    seal_refuses_prepares: Decree::new(Forgetting, 1), SealRefusesPrepares => "a commit is kept";
    forgetting_awaits_intents: Decree::new(Forgetting, 1), ForgettingAwaitsIntents => "a commit is kept";
    forgetting_awaits_sync: Decree::new(Forgetting, 1), ForgettingAwaitsSync => "a commit is kept";
    forgotten_refuses_ballots: Decree::new(Forgetting, 1), ForgottenRefusesBallots => "one outcome";
    joint_quorums: Decree::new(Replacement, 1), JointQuorums => "a commit is kept";
    old_epoch_is_refused: Decree::new(Replacement, 1), OldEpochIsRefused => "a commit is kept";
    rounds_keep_to_one_epoch: Decree::new(DataLoss, 1), RoundsKeepToOneEpoch => "a commit is kept";
    sources_settle_intents: Decree::new(Replacement, 1), SourcesSettleIntents => "a commit is kept";
    decrees_are_streamed: Decree::new(Replacement, 1), DecreesAreStreamed => "one outcome";
    promises_are_streamed: Decree::new(Replacement, 1), PromisesAreStreamed => "one outcome";
    lost_replica_abstains: Decree::new(DataLoss, 1), LostReplicaAbstains => "one outcome";
    return_needs_an_epoch: Decree::new(DataLoss, 1), OldEpochIsRefused => "one outcome";
    return_needs_an_epoch_for_intents: Decree::new(DataLoss, 1), OldEpochIsRefused => "a commit is kept";
    return_needs_settled_sources: Decree::new(DataLoss, 1), SourcesSettleIntents => "a commit is kept";
}

#[test]
fn seal_awaits_intents() {
    breaks(Floors { off: Some(SealAwaitsIntents) }, "a commit is kept");
}

#[test]
fn base_is_above_floor() {
    breaks(Floors { off: Some(BaseIsAboveFloor) }, "a commit is kept");
}
