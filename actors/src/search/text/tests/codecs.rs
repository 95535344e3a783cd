use clewdb_protocol::Document;
use proptest::prelude::*;

use super::harness::{Rig, plain};
use crate::search::text::TextStats;
use crate::search::text::bm25::{Points, Weight};
use crate::search::text::fuzz::{self, decoded};
use crate::search::text::lexicon::QueryTerm;
use crate::search::text::maxscore::{Collector, Window};
use crate::search::text::merge::{Pace, Size, pick};
use crate::search::text::postings::{self, BLOCK, List, Posting, Unsound};
use crate::testing::mutation::survives;

/// Postings, and the lengths of all documents up to the last of them.
fn postings() -> impl Strategy<Value = (Vec<Posting>, Vec<u32>)> {
    let steps = (0..10_u32, 0..=24_u32).prop_flat_map(|(gap_bits, frequency_bits)| {
        prop::collection::vec(
            (1..=1_u32 << gap_bits, 1..=1_u32 << frequency_bits, 0..99_u32),
            1..400,
        )
    });
    steps.prop_map(|steps| {
        let (mut postings, mut lengths) = (Vec::new(), Vec::new());
        for (gap, frequency, other_words) in steps {
            lengths.resize(lengths.len() + gap as usize, frequency + other_words);
            postings.push(Posting { doc: lengths.len() as u32 - 1, frequency });
        }
        (postings, lengths)
    })
}

fn encoded(postings: &[Posting], lengths: &[u32]) -> Vec<u8> {
    let mut bytes = Vec::new();
    postings::encode(postings, lengths, &mut bytes);
    bytes
}

proptest! {
    #[test]
    fn a_list_reads_back_and_its_ceilings_hold((postings, lengths) in postings(), length in 1..9999_u64) {
        let bytes = encoded(&postings, &lengths);
        let list = List::parse(&bytes).unwrap();
        prop_assert!(list.is_sound(lengths.len() as u32));
        prop_assert_eq!(&decoded(list).unwrap(), &postings);

        let stats = TextStats { documents: 9, length, ..TextStats::default() };
        let weight = Weight::of_each(&[QueryTerm { text: "a".into(), share: 1.0 }], &stats)[0];
        for (block, postings) in list.zip(postings.chunks(BLOCK)) {
            let points = postings.iter().map(|it| weight.points(it.frequency, lengths[it.doc as usize]));
            prop_assert!(points.max() <= Some(weight.ceiling(block.top_frequency(), block.sparseness)));
        }
    }

    #[test]
    fn merging_comes_to_an_end_with_few_segments(
        sizes in prop::collection::vec((1..1000_u64, 0..1000_u64, 0..11_u32), 0..60),
        is_quiet: bool,
    ) {
        let size = |live, dead| Size { live, dead, bytes: 100 * live };
        let mut sizes: Vec<_> = sizes.into_iter().map(|it| size(it.0 << it.2, it.1 << it.2)).collect();
        let mut merges = 0;
        while let Some(mut chosen) = pick(&sizes, if is_quiet { Pace::Quiet } else { Pace::Busy }) {
            chosen.sort_unstable();
            let live = chosen.into_iter().rev().map(|at| sizes.remove(at).live).sum();
            sizes.push(size(live, 0));
            merges += 1;
            prop_assert!(live <= u64::from(postings::MAX_DOCUMENTS) && merges <= 120);
        }
        let small = sizes.iter().filter(|it| it.live <= 1 << 20).count();
        prop_assert!(!is_quiet || small <= 7 && sizes.iter().all(|it| it.dead * 9 <= it.live));
    }
}

#[test]
fn a_garbled_page_of_terms_or_of_documents_is_refused_or_stays_in_bounds() {
    survives(fuzz::postings, fuzz::posting_seeds());
}

#[test]
fn blocks_that_cannot_reach_the_threshold_are_never_decoded() {
    struct Leader(u32, Points);

    impl Collector for Leader {
        type Error = Unsound;

        fn threshold(&self) -> Points {
            self.1
        }

        fn is_visible(&self, _: u32) -> bool {
            true
        }

        fn collect(&mut self, doc: u32, points: Points) -> Result<(), Unsound> {
            *self = Self(doc, points);
            Ok(())
        }
    }

    // Every other document has the term, and the short ones are at the two ends.
    let postings =
        Vec::from_iter((0..100 * BLOCK as u32).map(|n| Posting { doc: 2 * n + 1, frequency: 1 }));
    let (mut lengths, last) = (vec![9; 2 * postings.len()], 2 * postings.len() - 1);
    (lengths[1], lengths[last]) = (3, 2);
    let mut bytes = encoded(&postings, &lengths);
    let (end, block_bytes) = (bytes.len(), BLOCK / 8);
    bytes[end - 98 * block_bytes..end - block_bytes].fill(0);
    let list = List::parse(&bytes).unwrap();
    assert_eq!(decoded(list), None);

    let stats = TextStats { documents: 9, length: 81, ..TextStats::default() };
    let weight = Weight::of_each(&[QueryTerm { text: "a".into(), share: 1.0 }], &stats)[0];
    let mut leader = Leader(0, 0);
    Window::new().search([(list, weight)].into_iter(), &lengths, &mut leader).unwrap();
    assert_eq!(leader.0 as usize, last);
}

#[tokio::test]
async fn the_released_layout_stays_as_it_is() {
    let mut rig = Rig::new(0, plain("body")).await;
    rig.put([Document::new("a").field("body", "x"), Document::new("b").field("body", "y y y x")])
        .await;
    rig.absorbed().await;
    let hex = |bytes: &[u8]| String::from_iter(bytes.iter().map(|byte| format!("{byte:02x}")));
    // The serial number is random, and the checksum covers it.
    let records = rig
        .postings()
        .into_iter()
        .map(|(key, value)| [&key[..16], &key[24..], &value[..1], &value[5..]].map(hex).join(" "));
    let entry =
        |id, time, length| format!("020001{id}{time:0<16}{:0<16}{:0<32}{length}000000", "01", "");
    let doc_table = entry("61", "01", "01") + &entry("62", "02", "04");
    let (x, y) = ("017802000000020000000000803f", "017901000000020000000102aa3f0102");
    let index = "000000000000000770250192889db1c0";
    assert_eq!(
        Vec::from_iter(records),
        [
            format!("{index} 0000000000 01 7a00000000000000010000000178"),
            format!("{index} 0100000000 01 {doc_table}"),
            format!("{index} 0200000000 01 02000000000000000e000000{x}{y}"),
        ]
    );
    rig.finish().await;
}
