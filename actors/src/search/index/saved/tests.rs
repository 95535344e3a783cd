use clewdb_protocol::{DocId, ErrorKind, Metric, Quantization, VectorSpec};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::search::hnsw::Walk;
use crate::search::index::Buffers;
use crate::search::kernels::Kernels;

const COLLECTION: CollectionId = CollectionId(7);

/// Written by the first release from [`sample`]. It must load for as long as its format is read.
const RELEASED: &[u8] = include_bytes!("format-1.hnsw");

/// Two graphs over numbers and texts, with shared, dead, free and missing nodes.
fn sample() -> View {
    let (mut view, buffers) = (View::unswept(), Buffers::default());
    for number in (1..=24).filter(|number| number % 12 != 0) {
        let id =
            if number < 20 { DocId::from(u64::from(number)) } else { format!("d{number}").into() };
        view.set_id(number, &id.to_bytes());
    }
    for (name, quantization) in [("", Quantization::Sq8), ("floats", Quantization::None)] {
        let spec = VectorSpec::new(2, Metric::L2).quantization(quantization).graph(4, 8);
        let mut vector = VectorIndex::empty(&spec, Kernels::detect(), &[]).unwrap();
        let points: Vec<_> =
            (1..=24).map(|n| [n % 22, n % 22 % 5].map(|n| (n as f32).to_le_bytes())).collect();
        vector.apply((1..).zip(points.iter().map(|point| Some(&point[..]))), &buffers).unwrap();
        vector.apply([3, 4, 5, 12, 24].into_iter().map(|number| (number, None)), &buffers).unwrap();
        assert!(vector.mend(100, false, &buffers));
        vector.apply([(6, None)].into_iter(), &buffers).unwrap();
        view.vectors.insert(name.to_owned(), vector.view);
    }
    view
}

fn encoded(view: &View) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode::encode(view, COLLECTION, &mut bytes).unwrap();
    bytes
}

fn decoded(bytes: &[u8]) -> Result<Loaded> {
    decode::decode(bytes, Path::new("7.hnsw"), COLLECTION, Kernels::detect())
}

#[test]
fn a_saved_index_reads_back_as_it_was_and_so_does_the_released_format() {
    for bytes in [&encoded(&sample())[..], RELEASED] {
        let Loaded { mut documents, vectors, .. } = decoded(bytes).unwrap();
        for (name, vector) in vectors {
            assert_eq!((vector.view.live_nodes, vector.dead.len(), vector.free.len()), (17, 1, 4));
            assert_eq!(vector.view.node(1), vector.view.node(23));
            documents.vectors.insert(name, vector.view);
        }
        assert_eq!(encoded(&documents), bytes);
    }
}

#[test]
fn a_newer_format_and_another_collections_file_are_refused() {
    let mut newer = RELEASED.to_vec();
    newer[8] = 2;
    let error = decoded(&newer).err().unwrap();
    assert_eq!(error.kind(), ErrorKind::Unsupported);
    assert!(error.message().contains("7.hnsw has format 2"), "{error}");
    let other = decode::decode(RELEASED, Path::new("8.hnsw"), CollectionId(8), Kernels::detect());
    assert!(other.err().unwrap().message().contains("another collection"));
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_flip_or_cut_is_caught(at in 0..RELEASED.len(), flip in 1..=u8::MAX) {
        let mut bytes = RELEASED.to_vec();
        prop_assert_eq!(decoded(&bytes[..at]).err().map(|it| it.kind()), Some(ErrorKind::Corruption));
        bytes[at] ^= flip;
        prop_assert!(decoded(&bytes).is_err_and(|error| error.message().contains("7.hnsw")));
    }

    #[test]
    fn damage_under_a_right_checksum_is_refused_or_harmless(
        damage in prop::collection::vec((20..RELEASED.len() - 4, prop_oneof![0..30u8, any::<u8>()]), 1..4),
    ) {
        let mut bytes = RELEASED[..RELEASED.len() - 4].to_vec();
        damage.into_iter().for_each(|(at, byte)| bytes[at] = byte);
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        let buffers = Buffers::default();
        match decoded(&bytes) {
            Err(error) => prop_assert_eq!(error.kind(), ErrorKind::Corruption),
            Ok(loaded) => for mut vector in loaded.vectors.into_values() {
                let point = vec![[0, 0, 128, 63]; vector.space().dim];
                let changes = (1..6).map(|number| (number, Some(&point[..]).filter(|_| number == 1)));
                vector.apply(changes, &buffers).unwrap();
                vector.mend(100, false, &buffers);
                let (graph, codes) = (&*vector.view.graph, &*vector.view.codes);
                prop_assert!(buffers.lend(|probe, scratch| {
                    codes.codec.aim(&vec![0.0; point.len()], probe);
                    Walk { graph, codes, probe, scratch }.search(8, 100, |node| vector.view.is_live(node))
                }), "the walk did not end");
            },
        }
    }
}
