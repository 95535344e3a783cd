use std::path::Path;

use clewdb_protocol::ErrorKind;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::fuzz::{self, decoded, encoded, sample};
use super::*;
use crate::search::CollectionId;
use crate::search::kernels::Kernels;
use crate::testing::mutation::survives;

/// Written by the first release from [`sample`]. It must load for as long as its format is read.
const RELEASED: &[u8] = include_bytes!("format-1.hnsw");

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
}

#[test]
fn damage_under_a_right_checksum_is_refused_or_harmless() {
    survives(fuzz::saved_index, fuzz::saved_index_seeds());
}

#[test]
fn a_link_cannot_hide_behind_a_gap() {
    let view = sample();
    let links: Vec<_> = view.vectors["floats"].graph.links(1, 0).map(u32::to_le_bytes).collect();
    let row = [&(links.len() as u16).to_le_bytes(), links.as_flattened()].concat();
    let mut bytes = encoded(&view);
    let first = bytes.windows(row.len()).rposition(|window| window == row).unwrap() + 2;
    bytes[first..first + 8].copy_from_slice(&[0, 0, 0, 0, 0, 0, 11, 0]);
    assert!(links.len() >= 2 && !fuzz::saved_index(&bytes[..bytes.len() - 4]));
}
