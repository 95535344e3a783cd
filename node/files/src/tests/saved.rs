//! A file as people really save it gives the same documents as a clean one.

use clewdb_protocol::{DocId, Document};
use serde_json::json;

use super::{Bench, gzip, imported, payloads};

const CSV: &str = "id,title,unit_price,in_stock,embedding\n\
    007,Café crème,3.5,true,\"[0.1, 0.25, -0.5]\"\n\
    9007199254740993,\"Tea, \"\"green\"\"\nloose\",1234.25,false,\"[0.5, 0.125, 1.0]\"\n";

const LINES: [&str; 2] = [
    r#"{"id":"007","title":"Café crème","unit_price":3.5,"in_stock":true,"embedding":[0.1,0.25,-0.5]}"#,
    r#"{"id":9007199254740993,"title":"Tea, \"green\"\nloose","unit_price":1234.25,"in_stock":false,"embedding":[0.5,0.125,1]}"#,
];

fn clean() -> Vec<Document> {
    let item = |id: DocId, title: &str, price: f64, in_stock: bool| {
        Document::new(id)
            .field("title", title)
            .field("unit_price", price)
            .field("in_stock", in_stock)
    };
    vec![
        item(9_007_199_254_740_993.into(), "Tea, \"green\"\nloose", 1234.25, false)
            .vector([0.5, 0.125, 1.0]),
        item("007".into(), "Café crème", 3.5, true).vector([0.1, 0.25, -0.5]),
    ]
}

/// The ways in which any text file may be saved, each with the flags it needs.
fn encodings(text: &str) -> Vec<(Vec<u8>, &'static str)> {
    let wide =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let marked = format!("\u{feff}{text}");
    vec![
        (text.into(), ""),
        (marked.clone().into(), ""),
        (wide(&marked, u16::to_le_bytes), ""),
        (wide(&marked, u16::to_be_bytes), ""),
        (wide(text, u16::to_le_bytes), ""),
        (encoding_rs::WINDOWS_1252.encode(text).0.into(), "--encoding cp1252"),
        (text.replace('\n', "\r\n").into(), ""),
        (text.replace('\n', "\r").into(), ""),
        (text.trim_end().into(), ""),
        (format!("\n{text}\n  \n\n").into(), ""),
        (format!("```\n{text}\n```\n").into(), ""),
        (gzip(text), ""),
    ]
}

#[tokio::test]
async fn every_encoding_of_every_text_format_gives_the_same_documents() {
    let array = format!("[\n  {},\n  {}\n]", LINES[0], LINES[1]);
    let indented = LINES.join("\n").replace("{\"", "{\n  \"").replace(",\"", ",\n  \"");
    for (name, text) in
        [("a.csv", CSV), ("a.jsonl", &LINES.join("\n")), ("a.json", &array), ("a.json", &indented)]
    {
        for (content, flags) in encodings(text) {
            assert_eq!(imported(name, &content, flags).await, clean());
            assert_eq!(imported("unnamed", &content, flags).await, clean());
        }
    }
}

#[tokio::test]
async fn tables_from_spreadsheets_give_the_same_documents() {
    let (header, rows) = CSV.split_once('\n').unwrap();
    let semicolons = "id;title;unit_price;in_stock;embedding\n\
        007;Café crème;3,5;TRUE;[0.1, 0.25, -0.5]\n\
        9007199254740993;\"Tea, \"\"green\"\"\nloose\";1.234,25;FALSE;{0.5,0.125,1}\n";
    for table in [
        semicolons.to_owned(),
        format!("sep=;\n{semicolons}"),
        semicolons.replace(';', "\t"),
        semicolons.replace(';', " | "),
        format!("Price list,,,,\n,,,,\n{CSV},,,,\n,,,,\n"),
        format!("Exported by,Ann\nRows,2\n{CSV}"),
        format!("Item,,Shop,,\n{CSV}"),
        format!("ID , Title,Unit Price,IN_STOCK,Embedding \n{rows}"),
        CSV.replace("embedding\n", "embedding,\n").replace("]\"\n", "]\",\n"),
        CSV.replace(",\"", ", \"").replace("007,", " 007 , "),
        CSV.replace("1234.25", "\"1,234.25\""),
        CSV.replace("\n9007", &format!("\n\u{feff}{header}\n9007")),
    ] {
        assert_eq!(imported("a.csv", &table, "--text title").await, clean(), "{table}");
    }
    assert_eq!(imported("a.csv", rows, &format!("--columns {header}")).await, clean());
}

#[tokio::test]
async fn json_from_other_tools_gives_the_same_documents() {
    for json in [
        format!("[{},{}]", LINES[0], LINES[1]),
        format!("// items\n[{},\n{},\n]", LINES[0], LINES[1]),
        format!("{},\n\u{feff}{}", LINES[0], LINES[1]),
        LINES.join("\n").replace("\"id\"", "\"_id\""),
        LINES.join("\n").replace("\"007\"", "{\"$oid\":\"007\"}"),
        LINES.join("\n").replace("[0.1,0.25,-0.5]", "\"[0.1 0.25 -0.5]\""),
    ] {
        assert_eq!(imported("a.csv", &json, "").await, clean(), "{json}");
    }
}

#[tokio::test]
async fn a_code_page_with_two_byte_characters_survives_block_boundaries() {
    let text = "表示".repeat(40_000);
    let content = encoding_rs::SHIFT_JIS.encode(&format!("id,text\r\n1,{text}\r\n")).0.into_owned();
    assert_eq!(imported("a.csv", content, "--encoding cp932").await[0].payload["text"], text);
}

#[tokio::test]
async fn a_column_has_one_type_and_codes_stay_text() {
    let table = "id,zip,year,score,tags,note,version\n\
        1,10001,1999.0,n/a,\"[\"\"a\"\"]\",\" kept \",1.10\n\
        2,02134,,2.5,[],12,1.2\n";
    let documents = imported("a.csv", table, "--string-field version").await;
    let expected = json!([
        {"zip": "10001", "year": 1999, "tags": ["a"], "note": " kept ", "version": "1.10"},
        {"zip": "02134", "score": 2.5, "tags": [], "note": "12", "version": "1.2"},
    ]);
    assert_eq!(payloads(documents), expected);
}

#[tokio::test]
async fn ids_stay_as_they_are() {
    let json = "{\"id\":-5}\n{\"id\":18446744073709551615}\n{\"id\":18446744073709551616}\n\
        {\"id\":\"7\"}\n{\"id\":7.0}";
    let ids: Vec<_> = imported("a.jsonl", json, "").await.into_iter().map(|d| d.id).collect();
    let texts = ["-5", "18446744073709551616", "7"].map(DocId::from);
    assert_eq!(ids, [&[7.into(), u64::MAX.into()], &texts[..]].concat());
}

#[tokio::test]
async fn pythons_nan_is_null_and_long_integers_keep_their_digits() {
    let json = r#"{"id":1,"a":NaN,"b":"NaN","c":[-Infinity],"d":123456789012345678901}"#;
    let expected = json!([{"a": null, "b": "NaN", "c": [null], "d": "123456789012345678901"}]);
    assert_eq!(payloads(imported("a.jsonl", json, "").await), expected);
}

#[tokio::test]
async fn odd_tables_lose_nothing() {
    let pandas = imported("a.csv", ",name,name\n0,a,b\n", "").await;
    assert_eq!(payloads(pandas), json!([{"column_1": 0, "name": "a", "name_3": "b"}]));
    let one_column =
        imported("a.csv", "text\nwell, hello\nagain\nand, again\nyes, more\n", "").await;
    assert_eq!(one_column[0].payload["text"], "well, hello");
    let unquoted = imported("a.tsv", "id\ttext\n1\t\"Hi\", she said\n", "").await;
    assert_eq!(unquoted[0].payload["text"], "\"Hi\", she said");
    let kept = imported("a.csv", "id,Unit Price\n1,2\n", "--keep-names").await;
    assert_eq!(payloads(kept), json!([{"Unit Price": 2}]));
}

#[tokio::test]
async fn spaces_count_only_inside_quotation_marks() {
    let csv = "id,a,b\n1,  \" x, \"\"y\"\" \"  , z \n2,\"two\n\nlines\" ,\"\"\"\"\n";
    let expected = json!([{"a": " x, \"y\" ", "b": "z"}, {"a": "two\n\nlines", "b": "\""}]);
    assert_eq!(payloads(imported("a.csv", csv, "").await), expected);
}

#[tokio::test]
async fn ids_and_dates_that_stay_text_are_pointed_out() {
    let notes = async |csv| Bench::new().import("a.csv", csv, "").await.unwrap().notes.join("\n");
    assert!(notes("id,a\n1.0,x\n2.0,y\n").await.contains("line 2 has the id \"1.0\""));
    assert_eq!(notes("id,a\n1.0,x\n1.1,y\n").await, "");
    let dates = notes("id,a\n1,2 Nov 2024\n2,\"March 14, 2024\"\n3,14-Mar-24\n").await;
    assert!(dates.contains("not as numbers or dates: line 2"), "{dates}");
}

#[tokio::test]
async fn text_fields_are_found_by_any_spelling_or_by_path() {
    let bench = Bench::new();
    let json = r#"{"id":1,"Title":"a","a.b":"b","rooms":[{"name":"c"}]}"#;
    bench.import("a.json", json, "--text title --text a.b --text rooms[].name").await.unwrap();
    assert_eq!(bench.schema().await.texts[""].fields, ["Title", "\"a.b\"", "rooms[].name"]);
}

#[tokio::test]
async fn the_only_likely_vector_is_found_unaided() {
    let json = r#"{"id":1,"point":[1.5,2.5],"tokens":[1,2,3],"TitleVector":[1,2,3]}
        {"id":2,"point":[1.5,2.5],"tokens":[1,2,3,4]}"#;
    let documents = imported("a.jsonl", json, "").await;
    assert_eq!(documents[0].vectors[""], [1.0, 2.0, 3.0]);
    assert_eq!(documents[0].payload["point"], json!([1.5, 2.5]));
    assert!(documents[1].vectors.is_empty());
    assert!(imported("a.jsonl", json, "--no-vector").await[0].vectors.is_empty());
}

#[tokio::test]
async fn what_was_decided_for_the_user_is_noted() {
    let table = "Report\nid,Unit Price,embedding\n1,2,none yet\n2,3,\n3,about 4,\n";
    let notes = Bench::new().import("a.csv", table, "").await.unwrap().notes;
    let expected = [
        "line 2 is the header",
        "\"Unit Price\" as \"unit_price\"",
        "line 5 has",
        "no field was seen",
    ];
    assert_eq!(notes.len(), expected.len(), "{notes:?}");
    let unfilterable = "cost,day,iso\n$5,31/01/2024,2024-01-31\n";
    assert_eq!(Bench::new().import("a.csv", unfilterable, "").await.unwrap().notes.len(), 2);
    assert!(notes.iter().zip(expected).all(|(note, words)| note.contains(words)), "{notes:?}");
}
