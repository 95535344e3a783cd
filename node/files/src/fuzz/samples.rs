//! Sound files of each format.

use std::io::Write;

/// With their names.
pub fn all() -> Vec<(&'static str, Vec<u8>)> {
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

pub fn gzip(content: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(content.as_ref()).unwrap();
    encoder.finish().unwrap()
}

pub fn fvecs(vectors: &[&[f32]]) -> Vec<u8> {
    let record = |vector: &&[f32]| {
        let numbers = vector.iter().flat_map(|number| number.to_le_bytes());
        (vector.len() as u32).to_le_bytes().into_iter().chain(numbers).collect::<Vec<_>>()
    };
    vectors.iter().flat_map(record).collect()
}

pub fn npy(kind: &str, column_major: bool, shape: &str, numbers: &[u8]) -> Vec<u8> {
    let order = if column_major { "True" } else { "False" };
    let header = format!("{{'descr': '{kind}', 'fortran_order': {order}, 'shape': {shape}, }}  \n");
    [b"\x93NUMPY\x01\x00", &(header.len() as u16).to_le_bytes()[..], header.as_bytes(), numbers]
        .concat()
}
