//! What cannot be imported is refused with its cause and its remedy, before anything changes.

use clewdb_protocol::{Metric, Schema, VectorSpec};
use serde_json::json;

use super::{Bench, assert_refused, assert_says, fvecs, gzip, imported, payloads};

#[tokio::test]
async fn a_wrong_format_or_no_rows_is_an_error_that_says_so() {
    let noise: Vec<u8> =
        (0..4096u32).map(|n| (n.wrapping_mul(2_654_435_761) >> 24) as u8).collect();
    let zipped = gzip("{\"id\":1}\n".repeat(100));
    let cases: [(&str, &[u8], &str); 14] = [
        ("a.jsonl", b"", "no rows"),
        ("a.jsonl", b"\xef\xbb\xbf \n", "no rows"),
        ("a.json", b"[]", "no rows"),
        ("a.csv", b"id,title\n", "no rows"),
        ("a.jsonl", &noise, "wrong format"),
        ("a.csv", b"PK\x03\x04 and more", "wrong format"),
        ("a.csv", b"<!DOCTYPE html>\n<p>Sign in</p>", "wrong format"),
        ("a.txt", b"Dear Ann,\nhow are you?\nAll is well.\n", "wrong format"),
        ("a.npy", b"id,title\n1,a\n", "wrong format"),
        ("a.ivecs", b"\x01\0\0\0\x07\0\0\0", "wrong format"),
        ("a.fvecs", b"id,title\n1,a\n", "format is not .fvecs"),
        ("a.jsonl", b"id,title\n1,a\n", "--format"),
        ("a.json", b"[{\"id\":1},\n", "cut short"),
        ("a.jsonl.gz", &zipped[..zipped.len() - 9], "cut short"),
    ];
    for (name, content, words) in cases {
        assert_refused(name, content, "", &[name, words]).await;
    }
}

#[tokio::test]
async fn an_ambiguity_names_the_flag_that_settles_it() {
    let cases: [(&[u8], &[&str], &str, _); 7] = [
        (
            b"id,t\n1,a\n2,caf\xe9\n",
            &["line 3", "café", "--encoding"],
            "--encoding latin1",
            json!([{"t": "a"}, {"t": "café"}]),
        ),
        (
            b"id;n\n1;1.234\n",
            &["line 2", "1.234", "--decimal"],
            "--decimal comma",
            json!([{"n": 1234}]),
        ),
        (
            b"id,n\n1,\"3,5\"\n",
            &["line 2", "3,5", "--string-field"],
            "--string-field n",
            json!([{"n": "3,5"}]),
        ),
        (
            b"a,b;c\nx,y;z\n",
            &["line 1", "--delimiter"],
            "--delimiter ;",
            json!([{"a,b": "x,y", "c": "z"}]),
        ),
        (
            b"1,x\n2,y\n",
            &["line 1", "--columns"],
            "--columns id,t",
            json!([{"t": "x"}, {"t": "y"}]),
        ),
        (
            b"by,Ann\na,b,c\nx,y,z\n",
            &["line 2", "--header-line"],
            "--header-line 2",
            json!([{"a": "x", "b": "y", "c": "z"}]),
        ),
        (
            b"id\tt\n1\t\"x\n2\ty\n",
            &["line 2", "--no-quotes"],
            "--no-quotes",
            json!([{"t": "\"x"}, {"t": "y"}]),
        ),
    ];
    for (content, words, flags, expected) in cases {
        assert_refused("a.csv", content, "", words).await;
        assert_eq!(payloads(imported("a.csv", content, flags).await), expected);
    }
    assert_refused("a.csv", "1.0e-01,2.0e+00\n3.0e-01,4.0e+00\n", "", &["--columns"]).await;
    let wrapped = r#"{"data":[{"a":1},{"a":2}]}"#;
    assert_refused("a.json", wrapped, "", &["\"data\"", "--id-offset 0"]).await;
    assert_eq!(imported("a.json", wrapped, "--id-offset 0").await.len(), 1);
    let two = r#"{"id":1,"title_vector":[1,2],"body_vector":[3,4]}"#;
    assert_refused("a.json", two, "", &["--vector-field", "title_vector", "body_vector"]).await;
    assert_eq!(
        imported("a.json", two, "--vector-field body_vector").await[0].vectors[""],
        [3.0, 4.0]
    );
}

#[tokio::test]
async fn a_bad_row_is_reported_with_its_line_or_skipped_and_counted() {
    let deep = format!("{{\"id\":2,\"a\":{}{}}}", "[".repeat(64), "]".repeat(64));
    for (row, reason) in [
        (r#"{"id":2,"v":[1,2"#, "invalid JSON"),
        (r#"{"id":2,"v":[1,2,3]}"#, "has 3 numbers, but the dimension is 2"),
        (r#"{"id":2,"v":[1,NaN]}"#, "finite"),
        (r#"{"id":2,"v":[1,1e39]}"#, "finite"),
        (r#"{"id":2,"v":[0,0]}"#, "all zero"),
        (r#"{"id":2.5,"v":[1,2]}"#, "an id is"),
        (r#"{"v":[1,2]}"#, "no id"),
        (r#"{"$clewdb":2,"id":2}"#, "version"),
        (&deep, "64 levels"),
        ("42", "not a JSON object"),
    ] {
        let file = format!("{{\"id\":1,\"v\":[1,2]}}\n\n{row}\n{{\"id\":3,\"v\":[3,4]}}\n");
        let words = [reason, "line 3", "0 rows were stored", "--skip-bad-rows"];
        assert_refused("a.jsonl", &file, "", &words).await;
        let counts = Bench::new().import("a.jsonl", &file, "--skip-bad-rows").await.unwrap().counts;
        assert_eq!((counts.stored, counts.skipped), (2, 1));
    }
    for (row, reason) in [
        ("3,c,1,extra", "4 cells"),
        ("3,c", "2 cells"),
        ("3,\"c\"d,1", "quotation mark"),
        ("3,\"c\"d\"\",1", "quotation mark"),
        ("9.00720E+15,c,1", "rounded"),
        ("Total,,3", "totals"),
    ] {
        let file = format!("id,t,n\n1,\"a\nb\",1\n2,b,2\n{row}\n");
        assert_refused("a.csv", file, "", &[reason, "line 5"]).await;
    }
    assert_refused("a.csv", "t,n,m\n,$,(kg)\na,1,2\n", "", &["line 2", "units"]).await;
    assert_refused("a.jsonl", "nonsense\n", "--skip-bad-rows", &["every row is bad"]).await;
}

#[tokio::test]
async fn flags_that_do_not_fit_the_file_are_refused() {
    let file = r#"{"id":1,"title":"a","vector":[1,2]}"#;
    assert_refused("a.json", file, "--text body", &["no row has", "\"body\"", "\"title\""]).await;
    assert_refused("a.json", file, "--id-field key", &["no row has", "--id-field"]).await;
    assert_refused("a.json", file, "--vector-field emb", &["no row has", "--vector-field"]).await;
    assert_refused("a.json", file, "--dim 3", &["has 2 numbers, but the dimension is 3"]).await;
    assert_refused("a.json", file, "--id-offset 5", &["--id-offset"]).await;
    assert_refused("a.json", file, "--language german", &["--text"]).await;
    assert_refused("a.json", file, "--no-vector --metric l2", &["--metric"]).await;
}

#[tokio::test]
async fn a_file_of_vectors_of_another_length_is_refused() {
    let bench = Bench::new();
    let flags = format!("--vectors {}", bench.file("v.fvecs", fvecs(&[&[1.0], &[2.0]])));
    assert_refused("a.jsonl", "{}\n", &flags, &["has 1 rows", "has 2 vectors"]).await;
    assert_refused("a.jsonl", "{}\n".repeat(5), &flags, &["has 5 rows", "has 2 vectors"]).await;
}

#[tokio::test]
async fn flags_that_contradict_the_collection_are_refused() {
    let bench = Bench::new();
    let schema = Schema::new().vector(2, Metric::L2).text("a");
    bench.db.create_collection("c", schema.clone()).await.unwrap();
    let file = r#"{"id":1,"a":"x","b":"y","vector":[1,2]}"#;
    for flag in ["--dim 3", "--metric dot", "--quantization pq", "--text b", "--language french"] {
        let name = flag.split(' ').next().unwrap();
        assert_says(bench.import("a.json", file, flag).await, &[name, "contradicts"]);
    }
    assert_says(bench.import("a.json", r#"{"id":1,"v":[1,2,3]}"#, "").await, &["dimension is 2"]);
    assert_eq!((bench.documents().await, bench.schema().await), (vec![], schema));
    bench.import("a.json", file, "--dim 2 --metric l2 --text a --language english").await.unwrap();
}

#[tokio::test]
async fn a_collection_of_named_vectors_needs_to_be_told_which() {
    let bench = Bench::new();
    let schema = Schema::new().named_vector("image", VectorSpec::new(2, Metric::Dot));
    bench.db.create_collection("c", schema).await.unwrap();
    let file = r#"{"id":1,"t":"x","v":[1,2]}"#;
    assert_says(bench.import("a.json", file, "").await, &["--vector-name", "image"]);
    bench.import("a.json", file, "--vector-name image --text t").await.unwrap();
    assert_eq!(bench.documents().await[0].vectors["image"], [1.0, 2.0]);
    assert_eq!(bench.schema().await.texts[""].fields, ["t"]);
}
