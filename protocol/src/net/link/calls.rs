//! The requests that wait for a reply on one link.
//!
//! Every entry is answered exactly once: by its reply, its deadline or the link's end. One timer
//! serves all the deadlines.

use bytes::Bytes;
use foldhash::HashMap;
use tokio::sync::{OwnedSemaphorePermit, oneshot};
use tokio::time::Instant;

use crate::Error;
use crate::memory::Payer;

/// Why a call has no reply.
#[derive(Clone, Debug)]
pub enum CallError {
    /// The request may have arrived. The text says why no reply did.
    Lost(String),
    /// The other side's own error, or one that kept the request from being sent. Its kind is accurate.
    Failed(Error),
}

pub(super) type Outcome = Result<Bytes, CallError>;

/// What a call does when the other side falls silent, and may be dead or only stalled.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OnSilence {
    /// It can be repeated, or has somewhere else to go.
    GiveUp,
    /// It waits for its deadline or the connection's end.
    Wait,
}

pub(super) struct Call {
    pub(super) caller: oneshot::Sender<Outcome>,
    pub(super) deadline: Instant,
    pub(super) on_silence: OnSilence,
    /// Whose memory a large reply takes.
    pub(super) payer: Payer,
    /// Stays taken if the caller goes away, since the other side is still at work.
    pub(super) _room: OwnedSemaphorePermit,
}

impl Call {
    pub(super) fn answer(self, outcome: Outcome) {
        _ = self.caller.send(outcome);
    }
}

pub(super) struct Calls {
    waiting: HashMap<u64, Call>,
    last_id: u64,
    /// When the timer next fires.
    alarm: Instant,
    /// Set once no more calls may start.
    sealed: bool,
}

impl Calls {
    pub(super) fn new() -> Self {
        Self { waiting: HashMap::default(), last_id: 0, alarm: Instant::now(), sealed: false }
    }

    /// Gives the call an id unless the table is sealed, and says whether the timer must be moved.
    pub(super) fn insert(&mut self, call: Call) -> Option<(u64, bool)> {
        if self.sealed {
            return None;
        }
        let sooner = call.deadline < self.alarm;
        self.alarm = self.alarm.min(call.deadline);
        self.last_id += 1;
        self.waiting.insert(self.last_id, call);
        Some((self.last_id, sooner))
    }

    /// Who pays for the reply to a call, if that is still awaited.
    pub(super) fn payer(&self, id: u64) -> Option<Payer> {
        self.waiting.get(&id).map(|call| call.payer.clone())
    }

    pub(super) fn remove(&mut self, id: u64) -> Option<Call> {
        self.waiting.remove(&id)
    }

    /// Says whether the table was open until now.
    pub(super) fn seal(&mut self) -> bool {
        !std::mem::replace(&mut self.sealed, true)
    }

    /// Whether no call waits, and none ever will.
    pub(super) fn is_finished(&self) -> bool {
        self.sealed && self.waiting.is_empty()
    }

    pub(super) fn abandon(&mut self, why: &str, mut which: impl FnMut(&Call) -> bool) {
        for (_, call) in self.waiting.extract_if(|_, call| which(call)) {
            call.answer(Err(CallError::Lost(why.into())));
        }
    }

    /// Ends the calls that are due, and says when to look again: at `latest` or before.
    pub(super) fn expire(&mut self, now: Instant, latest: Instant) -> Instant {
        if self.alarm <= now {
            self.abandon("no answer came before the deadline", |call| call.deadline <= now);
            self.alarm = self.waiting.values().map(|call| call.deadline).fold(latest, Instant::min);
        }
        self.alarm
    }
}
