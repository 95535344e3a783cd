//! The scenarios that are checked. A commit that expects a key unchanged, from a client that has read
//! nothing, is a transaction whose snapshot was taken before the run.

use super::oracle::Witness::*;
use super::record::{X, Y};
use super::scenario::Access::{Check, Untouched, Write};
use super::scenario::Expect::{Absent, Anything, Scanned, Unchanged};
use super::scenario::Op::{self, Commit, Delete, Get, Put, SnapshotGet};
use super::scenario::Scenario;

const WRITE_X: Op = Commit([Write(Anything), Untouched]);
const WRITE_Y: Op = Commit([Untouched, Write(Anything)]);
const WRITE_BOTH: Op = Commit([Write(Anything), Write(Anything)]);
const UPDATE_X: Op = Commit([Write(Unchanged), Untouched]);
const UPDATE_BOTH: Op = Commit([Write(Unchanged), Write(Unchanged)]);
const CHECK_X: Op = Commit([Check(Unchanged), Untouched]);
const CHECK_X_WRITE_Y: Op = Commit([Check(Unchanged), Write(Unchanged)]);
const CHECK_Y_WRITE_X: Op = Commit([Write(Unchanged), Check(Unchanged)]);

/// The scenario of this name.
pub fn named(name: &str) -> Option<Scenario> {
    Some(match name {
        "rivals" => Scenario::new(&[&[UPDATE_X], &[Get(X), UPDATE_X]]).with_crash().reaching(&[
            TwoCommit,
            ConditionFails,
            HolderAborts,
            IntentComesBack,
        ]),
        "write-skew" => Scenario::new(&[&[CHECK_X_WRITE_Y], &[CHECK_Y_WRITE_X]])
            .with_crash()
            .reaching(&[ConditionFails]),
        "atomic-reads" => Scenario::new(&[&[WRITE_BOTH], &[Put(X)], &[Get(X), Get(Y)]])
            .with_crash()
            .reaching(&[ReadSeesCommit, RequestWaits]),
        "checked-key" => Scenario::new(&[&[CHECK_X_WRITE_Y], &[Put(X)], &[Get(X), Get(Y)]])
            .reaching(&[ReadSeesCommit, RequestWaits, ConditionFails]),
        "absent" => {
            Scenario::new(&[&[Commit([Check(Absent), Write(Anything)])], &[Delete(X)], &[Get(X)]])
                .with_retry()
                .reaching(&[SecondAttemptCommits, ConditionFails])
        }
        "snapshot" => Scenario::new(&[
            &[WRITE_BOTH],
            &[Put(X)],
            &[SnapshotGet(X), SnapshotGet(Y), SnapshotGet(X)],
        ])
        .reaching(&[
            IntentIsLaidOver,
            SnapshotWritesBack,
            SnapshotFails,
            SnapshotReadsAgain,
        ]),
        "snapshot-crash" => Scenario::new(&[&[WRITE_X], &[Put(X)], &[SnapshotGet(X)]])
            .with_crash()
            .reaching(&[IntentIsLaidOver, SnapshotWritesBack, IntentComesBack]),
        "snapshot-check" => Scenario::new(&[&[CHECK_X], &[Put(X)], &[SnapshotGet(X)]])
            .reaching(&[SnapshotWritesBack, SnapshotFails]),
        "commit-order" => Scenario::new(&[&[CHECK_X], &[WRITE_X], &[SnapshotGet(X)]])
            .with_crash()
            .without_strays()
            .reaching(&[TwoCommit, SnapshotSeesWrite]),
        "causality" => Scenario::new(&[&[Put(X), WRITE_Y], &[SnapshotGet(X), SnapshotGet(Y)]])
            .with_crash()
            .reaching(&[IntentIsLaidOver]),
        "causal-read" => {
            Scenario::new(&[&[Put(X)], &[Get(X), Put(Y)], &[SnapshotGet(X), SnapshotGet(Y)]])
                .with_crash()
                .reaching(&[SnapshotSeesWrite])
        }
        "transaction" => Scenario::new(&[&[WRITE_X], &[Put(X)], &[SnapshotGet(X), UPDATE_X]])
            .without_strays()
            .reaching(&[TwoCommit, ConditionFails, SnapshotWritesBack]),
        "phantom" => Scenario::new(&[
            &[Put(X)],
            &[SnapshotGet(X), Commit([Check(Scanned), Write(Anything)])],
        ])
        .reaching(&[ConditionFails, RequestWaits]),
        "full-one-key" => Scenario::new(&[&[UPDATE_X], &[WRITE_X], &[Put(X)], &[SnapshotGet(X)]])
            .with_crash()
            .without_strays()
            .reaching(&[
                TwoCommit,
                ConditionFails,
                IntentIsLaidOver,
                SnapshotWritesBack,
                IntentComesBack,
            ]),
        "full-reads" => {
            Scenario::new(&[&[UPDATE_BOTH], &[WRITE_BOTH], &[Put(X)], &[Get(X), Get(Y)]])
                .with_crash()
                .without_strays()
                .reaching(&[TwoCommit, ConditionFails, ReadSeesCommit, IntentComesBack])
        }
        "full-snapshot" => Scenario::new(&[
            &[UPDATE_BOTH],
            &[WRITE_BOTH],
            &[Put(X)],
            &[SnapshotGet(X), SnapshotGet(Y)],
        ])
        .with_crash()
        .without_strays()
        .reaching(&[
            TwoCommit,
            ConditionFails,
            IntentIsLaidOver,
            SnapshotWritesBack,
            IntentComesBack,
        ]),
        "full-transaction" => {
            Scenario::new(&[&[WRITE_X], &[SnapshotGet(X), UPDATE_X], &[Put(X)], &[Get(X)]])
                .with_crash()
                .without_strays()
                .reaching(&[TwoCommit, ConditionFails, ReadSeesCommit, SnapshotWritesBack])
        }
        "shared-checks" => Scenario::new(&[&[CHECK_X_WRITE_Y], &[CHECK_X], &[Put(X)], &[Get(X)]])
            .without_strays()
            .reaching(&[TwoCommit, ConditionFails, RequestWaits]),
        _ => return None,
    })
}
