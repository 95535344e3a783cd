//! The seeded property test that stands in for the fuzzer, on the same entry points and seeds.

use std::cell::Cell;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{RngSeed, TestRunner};

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().expect("a number"))
}

/// Gives `decode` arbitrary bytes, and cut and changed `seeds`. It says whether it accepted them,
/// which it must do for every seed and for some changed ones, or it is stopping at a checksum.
pub fn survives(decode: fn(&[u8]) -> bool, seeds: Vec<Vec<u8>>) {
    for (number, seed) in seeds.iter().enumerate() {
        assert!(decode(seed), "seed {number} is not sound");
    }
    let cases = setting("CLEWDB_TEST_CASES").unwrap_or(1_500) as u32;
    let rng_seed = RngSeed::Fixed(setting("CLEWDB_TEST_SEED").unwrap_or(1));
    let config =
        ProptestConfig { cases, rng_seed, failure_persistence: None, ..ProptestConfig::default() };
    let run = prop_oneof![
        vec(any::<u8>(), 1..3),
        vec(0..30u8, 1),
        vec(Just(0xff), 1..12),
        vec(Just(0), 1..9)
    ];
    let changes = vec((any::<Index>(), run), 1..4);
    let inputs = (select(seeds), vec(any::<u8>(), 0..200), any::<Index>(), changes);
    let accepted = Cell::new(0);
    let outcome = TestRunner::new(config).run(&inputs, |(seed, arbitrary, cut, changes)| {
        let (head, tail) = seed.split_at(cut.index(seed.len()));
        for bytes in [&arbitrary, head, &[head, &arbitrary].concat(), tail] {
            decode(bytes);
        }
        let mut changed = seed.clone();
        for (at, run) in changes {
            changed[at.index(seed.len())..].iter_mut().zip(run).for_each(|(byte, new)| *byte = new);
        }
        accepted.update(|count| count + u32::from(decode(&changed) && changed != seed));
        Ok(())
    });
    outcome.unwrap();
    assert!(accepted.get() > cases / 20, "only {} changed inputs were accepted", accepted.get());
}
