//! The decoders of a text segment's pages, as the fuzzer and the property tests enter them.

use clewdb_protocol::version::Version;

use super::dictionary::{PageBuilder, TermPage};
use super::doc_table::DocTable;
use super::postings::{self, Cursor, List, MAX_FREQUENCY, Posting};

/// In the segment that the pages belong to.
const DOCUMENTS: u32 = 1 << 16;

/// Reads `body`, which is past its checksum, as a page of terms and as one of documents. Returns
/// whether either accepted it.
pub fn postings(body: &[u8]) -> bool {
    let page = TermPage::parse(body, DOCUMENTS);
    for (at, (term, list)) in (0..).map_while(|at| page.as_ref()?.get(at)).enumerate() {
        assert_eq!(page.as_ref().and_then(|page| page.position(term)), Some(at));
        for Posting { doc, frequency } in decoded(list).unwrap_or_default() {
            assert!(doc < DOCUMENTS && frequency <= MAX_FREQUENCY);
        }
    }
    let mut doc_table = DocTable::default();
    let listed = doc_table.read_page(body);
    assert!((0..doc_table.len()).all(|doc| doc_table.find(doc_table.ids.get(doc)) == Some(doc)));
    page.is_some() || listed.is_some()
}

pub fn posting_seeds() -> Vec<Vec<u8>> {
    let lengths = vec![9; DOCUMENTS as usize];
    let page = |&(count, gap, most): &(u32, u32, u32)| {
        let posting = |n: u32| Posting { doc: n * gap + n % gap, frequency: 1 + n % most };
        let (all, mut page) = (Vec::from_iter((0..count).map(posting)), PageBuilder::default());
        for (term, postings) in [(b"a", &all[..1]), (b"b", &all)] {
            let mut list = Vec::new();
            postings::encode(postings, &lengths, &mut list);
            page.push(term, &list);
        }
        page.finish()
    };
    let mut doc_table = DocTable::default();
    (0..3).for_each(|id| _ = doc_table.push(&[1, id], Version::ZERO, 5));
    [(3, 1, 1), (128, 1, 2), (300, 2, 1), (140, 400, 9)]
        .iter()
        .map(page)
        .chain(doc_table.pages())
        .collect()
}

pub(super) fn decoded(list: List<'_>) -> Option<Vec<Posting>> {
    let (mut cursor, mut next, mut all) = (Cursor::new(list), 0, Vec::new());
    while let Some(doc) = cursor.seek(next).ok()? {
        let frequency = cursor.frequency();
        assert_eq!(cursor.postings().1[0], frequency);
        all.push(Posting { doc, frequency });
        next = doc + 1;
    }
    Some(all)
}
