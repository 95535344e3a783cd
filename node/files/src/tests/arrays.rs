//! `.npy` and `.fvecs`.

use clewdb_protocol::Document;
use half::f16;

use super::{Bench, assert_refused, fvecs, gzip, imported, npy};

const ROWS: [&[f32]; 2] = [&[0.5, -1.0, 2.0], &[4.0, 0.25, -8.0]];

fn clean() -> Vec<Document> {
    (0..).zip(ROWS).map(|(id, row)| Document::new(id).vector(row)).collect()
}

#[tokio::test]
async fn every_width_and_order_gives_the_same_vectors() {
    let encode = |kind: &str, number: f32| match kind {
        "<f2" => f16::from_f32(number).to_le_bytes().to_vec(),
        "<f4" => number.to_le_bytes().to_vec(),
        ">f4" => number.to_be_bytes().to_vec(),
        _ => f64::from(number).to_le_bytes().to_vec(),
    };
    for kind in ["<f2", "<f4", ">f4", "<f8"] {
        for (column_major, order) in [(false, [0, 1, 2, 3, 4, 5]), (true, [0, 3, 1, 4, 2, 5])] {
            let numbers = order.map(|at| encode(kind, ROWS[at / 3][at % 3])).concat();
            let file = npy(kind, column_major, "(2, 3)", &numbers);
            assert_eq!(imported("a.npy", &file, "").await, clean());
            assert_eq!(imported("unnamed", gzip(&file), "").await, clean());
        }
    }
    assert_eq!(imported("unnamed", fvecs(&ROWS), "").await, clean());
    assert_eq!(imported("a.json", "[[0.5,-1,2],[4,0.25,-8]]", "").await, clean());
}

#[cfg(unix)]
#[tokio::test]
async fn a_column_major_matrix_of_several_blocks_comes_through_a_pipe() {
    let (rows, dim) = (70, 16_384);
    let number = |row: usize, column: usize| (row * dim + column + 1) as f32;
    let numbers = (0..rows * dim).map(|at| f64::from(number(at % rows, at / rows)).to_le_bytes());
    let file = npy("<f8", true, "(70, 16384)", numbers.collect::<Vec<_>>().as_flattened());
    let bench = Bench::new();
    assert_eq!(bench.import_piped(file, "").await.unwrap().counts.stored, 70);
    for (row, document) in bench.documents().await.iter().enumerate() {
        assert!(
            document.vectors[""].iter().copied().eq((0..dim).map(|column| number(row, column)))
        );
    }
}

#[tokio::test]
async fn vectors_stay_with_their_rows_past_blank_and_bad_ones() {
    let bench = Bench::new();
    let vectors = bench.file("v.fvecs", fvecs(&[&[1.0], &[2.0], &[3.0]]));
    let flags = format!("--vectors {vectors} --skip-bad-rows");
    let documents = imported("a.jsonl", "{\"id\":\"a\"}\n\nbad\n{\"id\":\"c\"}", &flags).await;
    assert_eq!(documents, [Document::new("a").vector([1.0]), Document::new("c").vector([3.0])]);
}

#[tokio::test]
async fn a_header_that_does_not_fit_its_file_is_refused() {
    for column_major in [false, true] {
        for (kind, shape, words) in [
            ("<f4", "(3, 2)", "cut short"),
            ("<f4", "(18446744073709551615, 16384)", "cut short"),
            ("<f4", "(1, 2)", "several arrays"),
            ("<f4", "(1, 4000000000)", "limit"),
            ("<f4", "(1, 2, 2)", "3 axes"),
            ("<i4", "(2, 2)", "float32"),
        ] {
            assert_refused("a.npy", npy(kind, column_major, shape, &[1; 16]), "", &[words]).await;
        }
        assert_refused("a.npy", npy("<f4", column_major, "(0, 2)", &[]), "", &["no rows"]).await;
    }
    assert_refused("a.fvecs", &fvecs(&ROWS)[..30], "", &["row 2", "cut short"]).await;
}
