//! The decoder of saved indexes, as the fuzzer and the property tests enter it.

use std::path::Path;
use std::sync::Arc;

use clewdb_protocol::{DocId, ErrorKind, Metric, Quantization, Result, VectorSpec};

use super::{Loaded, decode, encode};
use crate::search::CollectionId;
use crate::search::hnsw::{Graph, Walk};
use crate::search::index::vectors::VectorIndex;
use crate::search::index::{Buffers, View};
use crate::search::kernels::Kernels;
use crate::search::quantization::product::Codebooks;
use crate::search::quantization::{Codec, Codes, Encoding, Space};

const COLLECTION: CollectionId = CollectionId(7);
const ROOM: &str = "there is memory for a small index";

/// Loads `bytes` under a right checksum, and returns whether they were accepted. An index that was
/// must take changes, be consolidated and be searched.
pub fn saved_index(bytes: &[u8]) -> bool {
    let loaded = match decoded(&[bytes, &crc32fast::hash(bytes).to_le_bytes()].concat()) {
        Ok(loaded) => loaded,
        Err(error) => {
            let kind = error.kind();
            assert!(matches!(kind, ErrorKind::Corruption | ErrorKind::Unsupported), "{error}");
            return false;
        }
    };
    let buffers = Buffers::default();
    for mut vector in loaded.vectors.into_values() {
        let point = vec![1f32.to_le_bytes(); vector.space().dim];
        let changes = (1..6).map(|number| (number, Some(&point[..]).filter(|_| number == 1)));
        vector.apply(changes, &buffers).expect(ROOM);
        vector.consolidate(100, false, &buffers);
        let (graph, codes) = (&*vector.view.graph, &*vector.view.codes);
        let ended = buffers.lend(|probe, scratch| {
            codes.codec.aim(&vec![0.5; point.len()], probe);
            let is_live = |node| vector.view.is_live(node);
            Walk { graph, codes, probe, scratch }.search(8, bytes.len(), is_live)
        });
        assert!(ended, "the walk did not end");
    }
    true
}

/// Without their checksums.
pub fn saved_index_seeds() -> Vec<Vec<u8>> {
    let seed = |view| {
        let mut bytes = encoded(&view);
        bytes.truncate(bytes.len() - size_of::<u32>());
        bytes
    };
    [sample(), product_sample()].map(seed).into()
}

/// One graph with product quantization.
fn product_sample() -> View {
    let spec = VectorSpec::new(2, Metric::Dot).quantization(Quantization::Pq).graph(4, 8);
    let space = Space { kernels: Kernels::detect(), dim: spec.dim, metric: spec.metric };
    let centroids = std::array::from_fn(|n| std::array::from_fn(|axis| (n >> axis) as f32));
    let encoding = Encoding::Product(Codebooks::new(vec![centroids], 0.5, 256));
    let codes = Codes::new(Arc::new(Codec { space, encoding }), 16).expect(ROOM);
    let mut vector = VectorIndex::new(&spec, Graph::new(spec.m, 16).expect(ROOM), codes);
    let (mut view, points) = (View::unswept(), [1f32, 2.0, 3.0].map(|n| [n.to_le_bytes(); 2]));
    for number in 1..=3 {
        view.set_id(number, &DocId::from(u64::from(number)).to_bytes());
    }
    let points = (1..).zip(points.iter().map(|point| Some(&point[..])));
    vector.apply(points, &Buffers::default()).expect(ROOM);
    view.vectors.insert(String::new(), vector.view);
    view
}

/// Two graphs over numbers and texts, with shared, dead, free and missing nodes.
pub(super) fn sample() -> View {
    let (mut view, buffers) = (View::unswept(), Buffers::default());
    for number in (1..=24).filter(|number| number % 12 != 0) {
        let id =
            if number < 20 { DocId::from(u64::from(number)) } else { format!("d{number}").into() };
        view.set_id(number, &id.to_bytes());
    }
    for (name, quantization) in [("", Quantization::Sq8), ("floats", Quantization::None)] {
        let spec = VectorSpec::new(2, Metric::L2).quantization(quantization).graph(4, 8);
        let mut vector = VectorIndex::empty(&spec, Kernels::detect(), &[]).expect(ROOM);
        let points: Vec<_> =
            (1..=24).map(|n| [n % 22, n % 22 % 5].map(|n| (n as f32).to_le_bytes())).collect();
        vector.apply((1..).zip(points.iter().map(|point| Some(&point[..]))), &buffers).expect(ROOM);
        vector
            .apply([3, 4, 5, 12, 24].into_iter().map(|number| (number, None)), &buffers)
            .expect(ROOM);
        assert!(vector.consolidate(100, false, &buffers));
        vector.apply([(6, None)].into_iter(), &buffers).expect(ROOM);
        view.vectors.insert(name.to_owned(), vector.view);
    }
    view
}

pub(super) fn encoded(view: &View) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode::encode(view, COLLECTION, &mut bytes).expect(ROOM);
    bytes
}

pub(super) fn decoded(bytes: &[u8]) -> Result<Loaded> {
    decode::decode(bytes, Path::new("7.hnsw"), COLLECTION, Kernels::detect())
}
