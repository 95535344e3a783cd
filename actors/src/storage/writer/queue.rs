//! The requests that wait for the committer, and the job that commits them in groups.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use clewdb_protocol::{Durability, Error, Result};
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::{Batch, Committer};
use crate::storage::Applied;
use crate::storage::health::{Activity, FailureCount, Health};
use crate::storage::shared::Shared;
use crate::supervision::Reply;

/// No more batches join a group that has this much, or a sixteenth of a memtable.
const GROUP_BYTES: usize = 1 << 20;
const LARGE_GROUP: usize = 4;

/// Each caller of a group, with the outcome of staging its batch.
type Answers = Vec<(Reply<Result<Applied>>, Result<Applied>)>;

pub(in crate::storage) enum Work {
    Write(Batch),
    /// Freezes the active memtable, unless it is empty.
    Freeze,
}

pub(in crate::storage) struct Request {
    pub work: Work,
    pub since: FailureCount,
    pub deadline: Instant,
    pub reply: Reply<Result<Applied>>,
}

/// Bounded by the permits that its replies hold.
#[derive(Default)]
pub(super) struct Queue {
    waiting: Mutex<VecDeque<Request>>,
    freeze_wanted: AtomicBool,
}

impl Queue {
    pub fn push(&self, request: Request) {
        self.waiting.lock().push_back(request);
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.lock().is_empty()
    }

    pub fn ask_for_freeze(&self) {
        self.freeze_wanted.store(true, Relaxed);
    }

    pub fn refuse_all(&self, cause: &Error) {
        let waiting = std::mem::take(&mut *self.waiting.lock());
        waiting.into_iter().for_each(|request| request.reply.send(Err(cause.clone())));
    }

    /// Refuses the requests during whose wait `activity` has failed, and those within `margin` of
    /// their deadline, whose callers so learn that nothing was applied.
    pub fn give_up_on(&self, activity: Activity, health: &Health, margin: Duration) {
        let (waiting, horizon) = (&mut *self.waiting.lock(), Instant::now() + margin);
        for request in std::mem::take(waiting) {
            let late = request.deadline <= horizon;
            match health.failure(activity, (!late).then_some(request.since)) {
                Some(failure) => request.reply.send(Err(failure)),
                None if late => request.reply.send(Err(Error::overloaded(format!(
                    "{} has fallen behind the writes; slow down and retry",
                    activity.name()
                )))),
                None => waiting.push_back(request),
            }
        }
    }

    /// Commits groups until no request is left, or they must wait for the activity it returns.
    pub fn drain(
        &self,
        committer: &Mutex<Committer>,
        shared: &Shared,
        ended: &CancellationToken,
    ) -> Option<Activity> {
        loop {
            let mut committer = committer.lock();
            if ended.is_cancelled() || committer.is_closed() {
                return None;
            }
            let is_freeze = |request: &Request| matches!(request.work, Work::Freeze);
            let asked = self.waiting.lock().front().is_some_and(is_freeze);
            let freeze = self.freeze_wanted.swap(false, Relaxed) || asked;
            match committer.make_room(freeze) {
                Ok(None) => {}
                Ok(awaited) => return awaited,
                Err(cause) => {
                    self.refuse_all(&cause);
                    return None;
                }
            }
            if let Some(request) =
                self.waiting.lock().pop_front_if(|first| asked && is_freeze(first))
            {
                request.reply.send(Ok(Applied { count: 0, seq: shared.published.visible() }));
                continue;
            }

            let (answers, durability) = self.stage_group(shared, &mut committer);
            if answers.is_empty() && self.is_empty() {
                return None;
            }
            let committed = committer.commit(durability);
            drop(committer);
            answer(answers, committed);
        }
    }

    /// Stages waiting batches, also those that arrive meanwhile, and says what durability they need.
    fn stage_group(&self, shared: &Shared, committer: &mut Committer) -> (Answers, Durability) {
        let limit = GROUP_BYTES.min(shared.config().memtable_bytes() / 16);
        let (mut answers, mut bytes, mut durability) = (Vec::new(), 0, Durability::Buffered);
        while bytes < limit {
            let next =
                self.waiting.lock().pop_front_if(|first| matches!(first.work, Work::Write(_)));
            let Some(Request { work: Work::Write(batch), reply, .. }) = next else { break };
            bytes += batch.weight;
            if batch.durability != Durability::Buffered {
                durability = batch.durability;
            }
            answers.push((reply, committer.stage(batch)));
        }
        (answers, durability)
    }
}

/// Tells a group's callers its outcome. A task wakes many of them more cheaply than this thread
/// does, and meanwhile the next group starts.
fn answer(answers: Answers, committed: Result<()>) {
    let is_large = answers.len() >= LARGE_GROUP;
    let send = move || {
        for (reply, staged) in answers {
            reply.send(staged.and_then(|applied| committed.clone().map(|()| applied)));
        }
    };
    if is_large { drop(tokio::spawn(async { send() })) } else { send() }
}
