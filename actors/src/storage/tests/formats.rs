//! A store of each released format is kept beside this file, and must open for good.

use std::fs;

use super::*;

/// Every kind of record in every keyspace, in raw and compressed blocks.
fn history() -> impl Iterator<Item = Write> {
    (0..60).map(|n: usize| {
        let base = Stamp {
            time: HybridTime((1 << 56) + 997 * (n as u64 % 7)),
            writer: WriterId(n as u64 % 3),
        };
        let patch = if n % 4 == 1 { version(1 << 57).base } else { Stamp::ZERO };
        let value = match n % 6 {
            0 => None,
            1 => Some(Bytes::new()),
            2 => Some(vec![n as u8; 300].into()),
            _ => Some(key(n).into()),
        };
        let expires_at = (n % 7 == 3).then_some(UnixMillis(4_000_000_000_000));
        let record = Record { version: Version { base, patch }, expires_at, value };
        Write { keyspace: Keyspace::ALL[n % 5], key: key(n).into(), record }
    })
}

fn fixture(format: u32) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("src/storage/tests/format-{format}"))
}

/// Leaves tables in the first and the last level, and writes in the log.
async fn write_fixture(dir: &Path) {
    let rig = Rig::try_open(dir, Config { block_bytes: 128, ..Config::default() }).await.unwrap();
    rig.write(history().take(40)).await;
    rig.compact().await;
    rig.write(history().skip(40).take(10)).await;
    rig.flush().await;
    rig.write_if(history().skip(50).collect(), Condition::Always).await.unwrap();
    rig.close().await;
    fs::remove_file(dir.join("LOCK")).unwrap();
}

#[tokio::test]
async fn a_store_of_each_released_format_opens() {
    if !fixture(encoding::FORMAT).exists() {
        write_fixture(&fixture(encoding::FORMAT)).await;
        panic!("the new format had no fixture; one has been written, to be committed");
    }
    for format in 1..=encoding::FORMAT {
        let dir = tempfile::tempdir().unwrap();
        for file in fs::read_dir(fixture(format)).unwrap().map(Result::unwrap) {
            fs::copy(file.path(), dir.path().join(file.file_name())).unwrap();
        }
        let report = verify(dir.path()).unwrap();
        assert_eq!((report.records, report.damage), (60, vec![]));
        let rig = Rig::try_open(dir.path(), Config::default()).await.unwrap();
        for Write { keyspace, key, record } in history() {
            assert_eq!(rig.db.get(keyspace, &key).unwrap(), Some(record));
        }
        assert_eq!((rig.db.seq(), rig.db.latest_time()), (SeqNo(60), HybridTime(1 << 57)));
    }
}
