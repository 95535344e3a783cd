//! Parquet.

use clewdb_protocol::Document;

use super::{assert_refused, gzip, imported};
use crate::fuzz::parquet::sample;

#[tokio::test]
async fn columns_keep_their_meaning() {
    let row = |id: u64| {
        let dated = Document::new(id).field("seen", "1970-01-02T00:00:00.000000001Z");
        dated.field("day", "1971-01-01").field("price", 12.5).field("weight", 0.1)
    };
    let expected = [row(1).field("title", "Café").vector([0.1, -2.0]), row(9_007_199_254_740_993)];
    assert_eq!(imported("a.parquet", sample(), "--text title").await, expected);
    assert_eq!(imported("unnamed", gzip(sample()), "").await, expected);
}

#[tokio::test]
async fn a_file_that_was_cut_short_is_refused() {
    assert_refused("a.parquet", &sample()[..200], "", &["cut short"]).await;
}

#[tokio::test]
async fn a_page_that_asks_for_gigabytes_is_refused() {
    let file = sample();
    // The first page's size, and the number of entries in its dictionary.
    for at in [7, 12] {
        assert_eq!(file[at - 1], 0x15);
        let damaged = [&file[..at], b"\xfe\xff\xff\xff\x0f", &file[at + 1..]].concat();
        assert_refused("a.parquet", damaged, "", &["offset 4 is too large"]).await;
    }
}

#[tokio::test]
async fn a_footer_cannot_vouch_for_a_page_of_gigabytes() {
    use parquet::file::metadata::{ParquetMetaDataReader, ParquetMetaDataWriter};
    let sound = bytes::Bytes::from(sample());
    let mut footer = ParquetMetaDataReader::new().parse_and_finish(&sound).unwrap().into_builder();
    let group = footer.take_row_groups().remove(0);
    let mut columns = group.columns().to_vec();
    let last = columns.pop().unwrap().into_builder().set_total_uncompressed_size(i64::MAX / 2);
    columns.push(last.build().unwrap());
    let group = group.into_builder().set_column_metadata(columns).build().unwrap();
    let mut file = sound.to_vec();
    ParquetMetaDataWriter::new(&mut file, &footer.add_row_group(group).build()).finish().unwrap();

    // The first page's size and the entries of its dictionary, as billions and as millions.
    for (size, entries) in
        [(&b"\xfe\xff\xff\xff\x0f"[..], &file[12..13]), (b"\xfe\xff\xff\x0f", b"\xfe\xff\xff\x0f")]
    {
        let forged = [&file[..7], size, &file[8..12], entries, &file[13..]].concat();
        assert_refused("a.parquet", forged, "", &["offset 4 is too large"]).await;
    }
}
