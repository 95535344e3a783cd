//! Which connections may have a request under way, and which must make room for a new one.
//!
//! A request takes one of `limit` slots, and keeps it until its reply has been sent. A probe takes
//! none, and [`SPARE_CONNECTIONS`] more connections than slots may be open. So however busy the node
//! is, some connections hold no slot, and the one that has been idle longest gives way to a caller.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

/// How many connections may be open beyond the limit, to answer probes and to refuse the rest.
pub const SPARE_CONNECTIONS: usize = 32;
/// How long a connection may be idle while more than the limit are open.
const CROWDED_IDLE: Duration = Duration::from_secs(1);
/// The same once no caller can be accepted. A new connection needs a moment to send its request.
const FULL_IDLE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct ConnectionId(u64);

enum State {
    /// It has had no whole request since then, or is only being closed.
    Idle(Instant),
    Probing,
    /// It holds a slot.
    Busy,
}

pub(super) struct Slots {
    limit: usize,
    busy: usize,
    last_id: u64,
    /// The connections that have not been told to close, each with the token that tells it.
    staying: HashMap<ConnectionId, (State, CancellationToken)>,
    idle: BTreeSet<(Instant, ConnectionId)>,
}

impl Slots {
    pub(super) fn new(limit: usize) -> Self {
        Self { limit, busy: 0, last_id: 0, staying: HashMap::new(), idle: BTreeSet::new() }
    }

    /// Enters a new connection. It must close when the token is cancelled.
    pub(super) fn open(&mut self, now: Instant) -> (ConnectionId, CancellationToken) {
        self.last_id += 1;
        let (id, evicted) = (ConnectionId(self.last_id), CancellationToken::new());
        self.staying.insert(id, (State::Idle(now), evicted.clone()));
        self.idle.insert((now, id));
        (id, evicted)
    }

    pub(super) fn close(&mut self, id: ConnectionId) {
        self.set(id, State::Probing);
        if let Some((_, evicted)) = self.staying.remove(&id) {
            evicted.cancel();
        }
    }

    /// Whether the connection may go on with the request that it has just read.
    pub(super) fn begin(&mut self, id: ConnectionId, is_probe: bool) -> bool {
        match self.staying.get(&id) {
            // It has just been evicted, which leaves time only for an answer that is at hand.
            None => return is_probe,
            // The reply to its last request is still being sent.
            Some((State::Busy, _)) => {}
            Some(_) if is_probe => self.set(id, State::Probing),
            Some(_) if self.busy < self.limit => self.set(id, State::Busy),
            Some(_) => return false,
        }
        true
    }

    /// Notes that the connection has no request left to answer, and says whether it is now idle. A
    /// reply that is `unsent` keeps its slot. That of a probe keeps nothing, as anyone can ask for one.
    pub(super) fn finish(&mut self, id: ConnectionId, unsent: bool, now: Instant) -> bool {
        match self.staying.get(&id) {
            Some((State::Busy, _)) if unsent => return false,
            Some((State::Busy | State::Probing, _)) => self.set(id, State::Idle(now)),
            Some((State::Idle(_), _)) | None => {}
        }
        true
    }

    /// Whether some of the spare connections are in use.
    pub(super) fn is_crowded(&self) -> bool {
        self.staying.len() > self.limit
    }

    /// Closes idle connections, oldest first, to free the spare ones.
    pub(super) fn evict(&mut self, now: Instant) {
        while self.is_crowded()
            && let Some(&(since, id)) = self.idle.first()
        {
            let is_full = self.staying.len() >= self.limit + SPARE_CONNECTIONS;
            if now < since + if is_full { FULL_IDLE } else { CROWDED_IDLE } {
                break;
            }
            self.close(id);
        }
    }

    fn set(&mut self, id: ConnectionId, next: State) {
        let Some((state, _)) = self.staying.get_mut(&id) else { return };
        match std::mem::replace(state, next) {
            State::Idle(since) => _ = self.idle.remove(&(since, id)),
            State::Probing => {}
            State::Busy => self.busy -= 1,
        }
        match *state {
            State::Idle(since) => _ = self.idle.insert((since, id)),
            State::Probing => {}
            State::Busy => self.busy += 1,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_idle_connection_gives_way_and_a_busy_one_never_does() {
        let (mut slots, start) = (Slots::new(2), Instant::now());
        let [reader, reused, silent, newest] = [(); 4].map(|()| slots.open(start));
        assert!(slots.begin(reader.0, false) && slots.begin(reused.0, false));
        assert!(!slots.begin(newest.0, false) && slots.begin(newest.0, true));
        assert!(!slots.finish(reader.0, true, start));
        assert!(slots.finish(reused.0, false, start + FULL_IDLE));
        assert!(slots.finish(newest.0, true, start + 2 * FULL_IDLE));

        let mut evicted_at = |now| {
            slots.evict(now);
            [&reader, &reused, &silent, &newest].map(|(_, evicted)| evicted.is_cancelled())
        };
        assert_eq!(evicted_at(start + CROWDED_IDLE / 2), [false; 4]);
        assert_eq!(evicted_at(start + CROWDED_IDLE), [false, false, true, false]);
        assert_eq!(evicted_at(start + 9 * CROWDED_IDLE), [false, true, true, false]);
        assert!(!slots.begin(silent.0, false) && slots.begin(newest.0, false));
    }
}
