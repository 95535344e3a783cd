//! No bytes make a reader panic, run on, or build more than the file can account for.

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed};

use super::Bench;
use crate::fuzz::{self, samples};

fn byte() -> impl Strategy<Value = u8> {
    prop_oneof![any::<u8>(), select(&b"\"\\,;\t\r\n []{}().-09e\0\xff"[..])]
}

fn survives(name: &str, content: &[u8]) {
    fuzz::read(name, content);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    runtime.block_on(async {
        let bench = Bench::new();
        match bench.import(name, content, "--skip-bad-rows").await {
            Err(error) => assert!(!error.message().contains("unexpectedly"), "{error}"),
            Ok(report) => {
                assert!(report.counts.stored + report.counts.skipped <= content.len() as u64);
                assert!(bench.export().await.len() <= 64 * content.len());
            }
        }
    });
}

proptest! {
    #![proptest_config(Config {
        cases: 500,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn any_bytes_under_any_name(
        name in select(&["a", "a.csv", "a.json", "a.npy", "a.fvecs", "a.parquet"][..]),
        content in prop::collection::vec(byte(), 0..64),
    ) {
        survives(name, &content);
    }

    #[test]
    fn any_damage_to_a_sound_file(
        (name, mut content) in select(samples::all()),
        edits in prop::collection::vec((any::<Index>(), byte(), 0..8), 1..4),
    ) {
        for (at, byte, edit) in edits {
            let at = at.index(content.len());
            match edit {
                0 => content.truncate(at + 1),
                1 | 2 => content.insert(at, byte),
                _ => content[at] = byte,
            }
        }
        survives(name, &content);
    }
}
