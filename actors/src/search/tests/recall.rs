//! Recall with default settings on SIFT. `benches/recall.py` measures the larger data sets.

use std::path::{Path, PathBuf};
use std::{env, fs};

use clewdb_protocol::Metric::L2;
use clewdb_protocol::Quantization::{self, Pq, Sq8};
use clewdb_protocol::{Document, Schema};

use super::rig::*;

const MODES: [Quantization; 3] = [Sq8, Pq, Quantization::None];

fn directory(variable: &str) -> PathBuf {
    env::var_os(variable).unwrap_or_else(|| panic!("set {variable}")).into()
}

/// The rows of a `.fvecs` or `.ivecs` file, each of which starts with its length.
fn read_vecs<T: bytemuck::Pod>(path: &Path, dim: usize) -> Vec<Vec<T>> {
    let bytes = fs::read(path).unwrap();
    bytes.chunks(4 + 4 * dim).map(|row| bytemuck::pod_collect_to_vec(&row[4..])).collect()
}

#[tokio::test]
#[ignore = "needs the public data in CLEWDB_TEST_DATA"]
async fn public_data_siftsmall_has_its_recall_with_default_settings() {
    let file = |name| directory("CLEWDB_TEST_DATA").join(format!("siftsmall/siftsmall_{name}"));
    let base = read_vecs::<f32>(&file("base.fvecs"), 128);
    let truths = read_vecs::<u32>(&file("groundtruth.ivecs"), 100);
    for (quantization, least) in MODES.into_iter().zip([0.98, 0.95, 0.98]) {
        let rig = Rig::new(Schema::new().vector(128, L2).quantization(quantization)).await;
        rig.put((0..).zip(&base).map(|(id, vector)| Document::new(id).vector(vector.clone())))
            .await;
        rig.settle().await;
        let mut found = 0;
        for (query, truth) in read_vecs::<f32>(&file("query.fvecs"), 128).iter().zip(&truths) {
            let hits = numbers(&rig.nearest(query, None));
            found += truth[..10].iter().filter(|&&id| hits.contains(&id.into())).count();
        }
        let recall = found as f64 / (10 * truths.len()) as f64;
        println!("siftsmall {quantization}: recall@10 {recall:.3}");
        assert!(recall >= least);
    }
}
