//! The rules of the protocol that a scenario can turn off, one at a time, to show that each is needed.

/// A rule of the commit and snapshot protocols.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Safeguard {
    /// A replica places no intent beside a rival's.
    RivalsExclude,
    /// An intent is on disk before its prepare is answered.
    IntentsAreSynced,
    /// A release drops only the intent of its own attempt.
    ReleaseNamesAttempt,
    /// The holder of an intent may abort a commit that is undecided.
    HoldersRecover,
    /// Versions come from the decree, not from each replica's own copy.
    DecreeFixesVersions,
    /// A failed condition is reported only once a quorum read confirms it.
    FailureIsConfirmed,
    /// A key that is only checked has its version on a majority.
    CheckNeedsMajority,
    /// A range is checked on the snapshot's own nodes.
    RangeOnSnapshotNodes,
    /// A quorum write or a write-back waits for intents before it is answered.
    WritesWait,
    /// Plain requests also wait for intents that only check their key.
    ChecksBlock,
    /// A quorum read waits for intents before it reads.
    ReadsWaitBefore,
    /// A quorum read waits again after it has read, since a hint may have passed an intent.
    ReadsWaitAfter,
    /// Round two moves the node's clock past the snapshot's time.
    RoundTwoPasses,
    /// A clock restarts above the time of every snapshot that the node confirmed.
    HorizonIsDurable,
    /// Every read of a snapshot merges the same nodes.
    SnapshotKeepsItsNodes,
    /// A cut includes the intents that were present.
    CutKeepsIntents,
    /// A snapshot read fails if an intent of the cut committed later, below the cut's record.
    CutIntentFailsRead,
    /// A snapshot read writes a plain write back to its replicas that lack it.
    SnapshotWritesBack,
    /// It then asks them for later commits below that write.
    LaggardsAreAsked,
    /// Their answer includes commits that only checked the key.
    LaggardsReportChecks,
    /// An acceptor's clock passes the commit time.
    AcceptorsPass,
    /// An owner's clock passes the commit time when it finishes, even if it stores nothing.
    FinishPasses,
    /// That time is stored in the batch that erases the intent, and a clock restarts above it.
    FinishTimeIsDurable,
    /// The commit time is above the id, which is above all that the client has heard.
    CommitAboveId,
}
