//! The commands, from their flags to what a database in memory ends up holding.

mod arbitrary;
mod arrays;
mod keys;
mod loading;
mod memory;
#[cfg(feature = "parquet")]
mod parquet;
mod public_data;
mod queries;
mod refusals;
mod round_trip;
mod saved;

use std::io::Write;
use std::sync::Arc;

use clap::{Args, FromArgMatches};
use clewdb_protocol::{Database, Document, Result, Schema};
use memory::Memory;
use serde_json::Value;
use tempfile::TempDir;

use super::fuzz::samples::{fvecs, gzip, npy};
use super::import::Report;
use super::{ExportArgs, ImportArgs};

/// A database, and a folder for files. Everything is imported into the collection `c`.
struct Bench {
    memory: Arc<Memory>,
    db: Database,
    folder: TempDir,
}

impl Bench {
    fn new() -> Self {
        let memory = Arc::new(Memory::default());
        Self { db: Database::new(memory.clone()), memory, folder: TempDir::new().unwrap() }
    }

    fn file(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        let path = self.folder.path().join(name);
        std::fs::write(&path, content).unwrap();
        path.to_str().unwrap().to_owned()
    }

    async fn import(&self, name: &str, content: impl AsRef<[u8]>, flags: &str) -> Result<Report> {
        self.import_path(&self.file(name, content), flags).await
    }

    async fn import_path(&self, path: &str, flags: &str) -> Result<Report> {
        let words = ["c", path].into_iter().chain(flags.split_whitespace());
        arguments::<ImportArgs>(words).import(&self.db).await
    }

    /// Imports from something that cannot be rewound and has no name.
    #[cfg(unix)]
    async fn import_piped(&self, content: Vec<u8>, flags: &str) -> Result<Report> {
        use std::os::fd::AsRawFd;
        let (reader, mut writer) = std::io::pipe().unwrap();
        // Opening a pipe by its path blocks once the writer has gone.
        assert!(content.len() > 1 << 16, "the content must be more than a pipe holds");
        std::thread::spawn(move || _ = writer.write_all(&content));
        self.import_path(&format!("/dev/fd/{}", reader.as_raw_fd()), flags).await
    }

    async fn documents(&self) -> Vec<Document> {
        self.db.collection("c").documents().into_vec().await.unwrap()
    }

    async fn schema(&self) -> Schema {
        self.db.collection("c").schema().await.unwrap()
    }

    async fn export(&self) -> String {
        let mut lines = String::new();
        let export = arguments::<ExportArgs>(["c"]).export(&self.db, |line| {
            lines += &(serde_json::to_string(line).unwrap() + "\n");
            Ok(())
        });
        export.await.unwrap();
        lines
    }
}

fn arguments<'a, A: Args + FromArgMatches>(words: impl IntoIterator<Item = &'a str>) -> A {
    let command = A::augment_args(clap::Command::new("test").no_binary_name(true));
    A::from_arg_matches(&command.try_get_matches_from(words).unwrap()).unwrap()
}

/// What a file leaves in a fresh collection.
async fn imported(name: &str, content: impl AsRef<[u8]>, flags: &str) -> Vec<Document> {
    let bench = Bench::new();
    let content = content.as_ref();
    if let Err(error) = bench.import(name, content, flags).await {
        panic!("{error}\nin {:.400}", String::from_utf8_lossy(content));
    }
    bench.documents().await
}

/// Checks that a file is refused in these words, and that no collection is left behind.
async fn assert_refused(name: &str, content: impl AsRef<[u8]>, flags: &str, words: &[&str]) {
    let bench = Bench::new();
    assert_says(bench.import(name, content, flags).await, words);
    assert_eq!(bench.db.collections().await.unwrap(), []);
}

#[track_caller]
fn assert_says<T: std::fmt::Debug>(outcome: Result<T>, words: &[&str]) {
    let error = outcome.expect_err(words[0]);
    assert!(words.iter().all(|word| error.message().contains(word)), "{words:?} in: {error}");
}

fn payloads(documents: Vec<Document>) -> Value {
    documents.into_iter().map(|document| Value::Object(document.payload)).collect()
}
