//! The readers of users' files, as the fuzzer and the property tests enter them.
#![expect(clippy::unwrap_used, reason = "a sample that cannot be written fails the run")]

#[cfg(feature = "parquet")]
pub(super) mod parquet;
pub(super) mod samples;

use super::read::{Pass, ReadArgs, Source};

const VECTOR_FILES: &[&str] = &["a.npy", "a.fvecs"];
const ROW_FILES: &[&str] = &["a", "a.csv", "a.tsv", "a.json", "a.jsonl", "a.json.gz", "a.parquet"];
/// A compressed file of a few bytes may rightly hold any number.
const MOST_ROWS: usize = 10_000;

/// The first byte chooses the file's name, and the rest is its content.
pub fn vector_files(bytes: &[u8]) {
    read_as_one_of(VECTOR_FILES, bytes);
}

/// The same, for the formats that hold whole documents.
pub fn row_files(bytes: &[u8]) {
    read_as_one_of(ROW_FILES, bytes);
}

pub fn vector_file_seeds() -> Vec<Vec<u8>> {
    seeds(VECTOR_FILES)
}

pub fn row_file_seeds() -> Vec<Vec<u8>> {
    seeds(ROW_FILES)
}

/// Reads the rows of a file, whose every error must name it.
pub(super) fn read(name: &str, content: &[u8]) {
    let file = tempfile::Builder::new().suffix(&format!("-{name}")).tempfile().unwrap();
    std::fs::write(&file, content).unwrap();
    let read =
        Source::open(file.path(), &ReadArgs::default(), Vec::new()).and_then(|mut source| {
            source.notes()?;
            source.rows(Pass::Final)?.take(MOST_ROWS).try_for_each(|row| row.map(drop))
        });
    if let Err(error) = read {
        assert!(error.message().contains(&*file.path().to_string_lossy()), "{error}");
    }
}

fn read_as_one_of(names: &[&str], bytes: &[u8]) {
    if let Some((&choice, content)) = bytes.split_first() {
        read(names[usize::from(choice) % names.len()], content);
    }
}

fn seeds(names: &[&str]) -> Vec<Vec<u8>> {
    let seed = |(name, content): (&str, Vec<u8>)| {
        let choice = names.iter().position(|known| *known == name)?;
        Some([vec![choice as u8], content].concat())
    };
    samples::all().into_iter().filter_map(seed).collect()
}
