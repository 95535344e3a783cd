//! Bulk import and export of keys.

use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::{Entry, Range, Result};

use super::{Bench, arguments, assert_says};
use crate::load::RowCounts;
use crate::{ImportKeysArgs, entry_line};

async fn import(bench: &Bench, name: &str, content: &str) -> Result<RowCounts> {
    arguments::<ImportKeysArgs>([&*bench.file(name, content)]).import(&bench.db).await
}

async fn entries(bench: &Bench) -> Vec<Entry> {
    bench.db.scan(Range::all()).into_vec().await.unwrap()
}

async fn export(bench: &Bench) -> String {
    entries(bench).await.iter().map(|entry| entry_line(entry) + "\n").collect()
}

#[test]
fn bytes_that_are_not_text_are_base64() {
    let entry = Entry::new(Bytes::from_static(b"a\"\n"), Bytes::from_static(b"\xff"), Some(5));
    assert_eq!(entry_line(&entry), r#"{"key":"a\"\n","value_base64":"/w==","expires_at_ms":5}"#);
}

#[tokio::test]
async fn keys_round_trip_with_their_expiry() {
    let (from, to) = (Bench::new(), Bench::new());
    let pairs: [(&[u8], &[u8]); 3] = [(b"", b""), (b"\xff\0", b" null\r\n"), (b"007", b"\x80")];
    from.db.put_many(pairs).await.unwrap();
    let lasting = export(&from).await;
    import(&to, "unnamed", &lasting).await.unwrap();
    assert_eq!(entries(&to).await, entries(&from).await);

    let (from, to) = (Bench::new(), Bench::new());
    from.db.put_with_ttl("k", "v", Duration::from_secs(3600)).await.unwrap();
    let expiry = entries(&from).await[0].expires_at_ms.unwrap();
    // An expiry that had been taken for a lifetime, or lost, would be far from this one.
    import(&to, "unnamed", &export(&from).await).await.unwrap();
    assert!(entries(&to).await[0].expires_at_ms.unwrap().abs_diff(expiry) < 60_000);
}

#[tokio::test]
async fn tables_json_values_repeats_and_expired_keys_are_understood() {
    let bench = Bench::new();
    let table = "Key;Value;Expires at ms\n007;1,50;\nk;old;\nk;new;1\n";
    assert_eq!(import(&bench, "a.csv", table).await.unwrap().repeated, 1);
    import(&bench, "a.json", r#"[{"key":8,"value":{"a": 1.50}}]"#).await.unwrap();
    let expected = [r#"{"key":"007","value":"1,50"}"#, r#"{"key":"8","value":"{\"a\": 1.50}"}"#];
    assert_eq!(export(&bench).await.lines().collect::<Vec<_>>(), expected);
}

#[tokio::test]
async fn a_bad_row_stores_nothing() {
    let bench = Bench::new();
    let long = format!("{{\"key\":\"{}\",\"value\":\"\"}}", "k".repeat(16_385));
    for (row, reason) in [
        (r#"{"key":"b"}"#, "no value"),
        (r#"{"key":"b","value_base64":"!"}"#, "base64"),
        (r#"{"key":"b","value":"","ttl":5}"#, "\"ttl\""),
        (&long, "16 KiB"),
    ] {
        let file = format!("{{\"key\":\"a\",\"value\":\"1\"}}\n{row}");
        assert_says(import(&bench, "a.jsonl", &file).await, &[reason, "line 2"]);
    }
    assert_eq!(entries(&bench).await, []);
}
