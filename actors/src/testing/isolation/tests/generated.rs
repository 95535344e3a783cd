//! Histories of a store in memory that keeps every promise, and makes use of what is not promised.

use proptest::prelude::*;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

const ITEMS: [&str; 3] = ["x", "y", "z"];
/// Calls take effect this many milliseconds apart, and begin and end up to `SPAN` from that.
const STRIDE: u64 = 10;
const SPAN: u64 = 35;
const STAMP_ERROR: u64 = 40;

#[derive(Clone, Copy, Default, PartialEq)]
struct Record {
    value: Option<Value>,
    stamp: u64,
    written_by: usize,
}

fn generate(seed: u64) -> Calls {
    let (mut rng, calls) = (StdRng::seed_from_u64(seed), Calls::default());
    let (mut states, deletes) = (vec![[Record::default(); 3]], rng.random_bool(0.5));
    let time = |n: usize| 1_000 + STRIDE * n as u64;
    for n in 1..60 {
        let kinds = [Kind::Plain, Kind::Read, Kind::Search, Kind::Commit, Kind::Transaction];
        let (kind, mut state) = (kinds[rng.random_range(0..7).min(4)], states[n - 1]);
        let age = if kind == Kind::Transaction { rng.random_range(0..n.min(4)) } else { 0 };
        let (snapshot, began) = (states[n - 1 - age], time(n - age) - rng.random_range(1..SPAN));
        let mut call = Call::new(ClientId(n), kind, Duration::from_millis(began));
        if kind == Kind::Transaction {
            call.opened = Duration::from_millis(time(n - age) - 1);
            call.sent = Duration::from_millis(time(n));
        }
        let (only, mut conflicts) = (rng.random_range(0..3), false);
        let stamp = began + rng.random_range(0..STAMP_ERROR);
        for (position, item) in ITEMS.into_iter().enumerate() {
            let (reads, writes) = match kind {
                Kind::Plain => (false, position == only),
                Kind::Read | Kind::Search => (position == only, false),
                _ => (rng.random_bool(0.6), rng.random_bool(0.4)),
            };
            let (for_update, record) = (reads && rng.random_bool(0.4), &mut state[position]);
            conflicts |= (for_update || writes) && *record != snapshot[position];
            if reads {
                call.read(item, snapshot[position].value, for_update);
            }
            if writes {
                let value = (!deletes || rng.random_bool(0.7)).then_some(n as Value);
                call.writes.insert(item.to_owned(), value);
                let stamp = if kind == Kind::Plain { stamp } else { record.stamp };
                if stamp >= record.stamp {
                    *record = Record { value, stamp, written_by: n };
                }
            }
        }
        let is_unknown = !call.writes.is_empty() && rng.random_bool(0.25);
        let applied = !conflicts && (!is_unknown || rng.random_bool(0.5));
        call.ended = Duration::from_millis(time(n) + rng.random_range(0..SPAN));
        call.outcome = match (is_unknown, applied) {
            (true, _) => Outcome::Unknown,
            (false, true) => Outcome::Acknowledged,
            (false, false) => Outcome::Refused,
        };
        states.push(if applied { state } else { states[n - 1] });
        calls.record(call);
    }
    calls
}

proptest! {
    #[test]
    fn a_history_of_a_sound_store_is_never_reported(seed: u64) {
        let violations = generate(seed).check(Duration::from_millis(STAMP_ERROR));
        prop_assert!(violations.is_empty(), "{}", violations[0]);
    }
}
