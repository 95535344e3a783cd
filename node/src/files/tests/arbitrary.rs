//! No bytes make a reader panic, run on, or build more than the file can account for.

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed};

use super::{Bench, fvecs, gzip, npy};

fn samples() -> Vec<(&'static str, Vec<u8>)> {
    let table = "Title\nid;t;n;v\n1;\"a\n\"\"b\";1,5;[1 2]\n2;é;2;array([3, 4])\n";
    let json = r#"{"id":1,"t":"a\"","v":[1,NaN]}
{"$clewdb":1,"id":"b","vectors":{"":[1,2]},"metrics":{"":"l2"},"payload":{"a":[{}]}}"#;
    vec![
        ("a.csv", table.into()),
        ("a.tsv", format!("\u{feff}{table}").encode_utf16().flat_map(u16::to_le_bytes).collect()),
        ("a.jsonl", json.into()),
        ("a.json", format!("[{}]", json.replace('\n', ",")).into()),
        ("a.json.gz", gzip(json)),
        ("a.npy", npy("<f4", false, "(2, 2)", &[60; 16])),
        ("a.npy", npy("<f2", true, "(4, 2)", &[60; 16])),
        ("a.fvecs", fvecs(&[&[1.0, 2.0], &[3.0, 4.0]])),
        #[cfg(feature = "parquet")]
        ("a.parquet", super::parquet::sample()),
    ]
}

fn byte() -> impl Strategy<Value = u8> {
    prop_oneof![any::<u8>(), select(&b"\"\\,;\t\r\n []{}().-09e\0\xff"[..])]
}

fn survives(name: &str, content: &[u8]) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    runtime.block_on(async {
        let bench = Bench::new();
        match bench.import(name, content, "--skip-bad-rows").await {
            Err(error) => assert!(!error.message().contains("unexpectedly"), "{error}"),
            Ok(report) => {
                assert!(report.tally.stored + report.tally.skipped <= content.len() as u64);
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
        (name, mut content) in select(samples()),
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
