//! The hash by which the checker tells states apart.
//!
//! It sorts the replicas, so states that differ only in their names count as one. It is written out
//! because a derived one took most of the checker's time. Each pattern names every field, so a new
//! field cannot be left out by mistake.

use std::hash::{Hash, Hasher};

use super::oracle::Oracle;
use super::record::Record;
use super::state::{Call, Client, Cut, History, Replica, Request, State, Status, Store, Write};

/// Joins up to eight bytes.
fn word<const N: usize>(bytes: [u8; N]) -> u64 {
    bytes.iter().fold(0, |word, &byte| word << 8 | u64::from(byte))
}

fn flags<const N: usize>(flags: [bool; N]) -> u8 {
    flags.iter().fold(0, |byte, &flag| byte << 1 | u8::from(flag))
}

fn store(&Store { records: [x, y], intents, horizon }: &Store) -> u64 {
    word([x.0, y.0, intents.0, flags([true, horizon])])
}

fn replica(replica: &Replica) -> [u64; 4] {
    let Replica { in_snapshot, store: present, synced, late, history, requests } = replica;
    let history = match *history {
        History::None => 0,
        History::Kept => 1,
        History::Cut(Cut { records: [x, y], intents, finished, confirmed }) => {
            word([x.0, y.0, intents.0, finished.0, flags([true, confirmed])])
        }
    };
    let [a, b, c, d] = requests
        .map(|Request { stage, blockers, record }| word([stage as u8, blockers.0, record.0]));
    let stores = store(present) << 32 | synced.as_ref().map_or(0, store);
    [stores, history << 8 | u64::from(flags([*in_snapshot, *late])), a << 32 | b, c << 32 | d]
}

fn client(&Client { next, phase, late, seen, call }: &Client) -> [u64; 2] {
    let Call { attempt, highest: [x, y], split, late: answer_late, key, record, least } = call;
    [
        word([
            next,
            phase as u8,
            seen[0].0,
            seen[1].0,
            flags([late, answer_late, split[0], split[1]]),
        ]),
        word([attempt, x.0, y.0, key, record.0, least.0]),
    ]
}

fn write(&Write { status, late, after, records: [x, y] }: &Write) -> u64 {
    let status = match status {
        Status::Open => 0,
        Status::Sent => 1,
        Status::Aborted => 2,
        Status::Committed { attempt } => 3 + attempt,
    };
    word([status, late.into(), after[0].0, after[1].0, x.0, y.0])
}

/// Witnesses are left out, since they have no bearing on what follows.
fn oracle(oracle: &Oracle) -> u64 {
    let Oracle { acknowledged: [x, y], at_open, snapshot, snapshot_failed, broken, witnessed: _ } =
        *oracle;
    let known =
        flags([at_open.is_some(), snapshot[0].is_some(), snapshot[1].is_some(), snapshot_failed]);
    let ([open_x, open_y], [read_x, read_y]) =
        (at_open.unwrap_or_default(), snapshot.map(Option::<Record>::unwrap_or_default));
    word([x.0, y.0, open_x.0, open_y.0, read_x.0, read_y.0, known, broken])
}

impl Hash for State {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        let Self {
            replicas,
            clients,
            writes,
            sent,
            released,
            acceptors_late,
            crashes,
            oracle: told,
        } = self;
        let mut replicas = replicas.each_ref().map(replica);
        replicas.sort_unstable();
        u64::hash_slice(replicas.as_flattened(), hasher);
        u64::hash_slice(clients.each_ref().map(client).as_flattened(), hasher);
        u64::hash_slice(&writes.each_ref().map(write), hasher);
        hasher.write_u64(oracle(told));
        hasher.write_u64(word([sent.0, released.0, u8::from(*acceptors_late), *crashes]));
    }
}
