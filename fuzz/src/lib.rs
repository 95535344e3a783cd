//! What every fuzz target has in common. The entry points and the seeds lie beside the decoders.

use std::path::Path;

/// Makes this program a fuzzer of `decode`, whose corpus starts from `seeds`.
#[macro_export]
macro_rules! target {
    ($decode:path, $seeds:path) => {
        libfuzzer_sys::fuzz_target!(
            init: $crate::prepare(env!("CARGO_BIN_NAME"), $seeds()),
            |bytes: &[u8]| {
                $decode(bytes);
            }
        );
    };
}

/// Writes `seeds` into the corpus of `target`.
pub fn prepare(target: &str, seeds: Vec<Vec<u8>>) {
    // libfuzzer-sys would abort even on a panic that a reader catches, as that of Parquet does.
    // One that is not caught still aborts.
    drop(std::panic::take_hook());
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
    std::fs::create_dir_all(&corpus).expect("the corpus can be made");
    for (number, seed) in seeds.iter().enumerate() {
        std::fs::write(corpus.join(format!("seed-{number}")), seed).expect("a seed can be written");
    }
}
