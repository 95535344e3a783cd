use clewdb_protocol::{Document, Language, TextSpec};
use proptest::prelude::*;
use serde_json::json;

use super::harness::Rig;
use crate::search::text::lexicon::{Definition, Lexicon};
use crate::search::{DocumentRef, record};

const LANGUAGES: &str = "none arabic danish dutch english finnish french german greek hungarian \
    italian norwegian portuguese romanian russian spanish swedish tamil turkish";

fn definition(language: Language) -> Definition {
    Definition::new("", &TextSpec::new(["body"]).language(language))
}

/// A text's length, and its terms in order.
fn analyse(definition: &Definition, text: &str) -> (u32, Vec<String>) {
    let value = record::encode(&Document::new(1).field("body", text));
    let mut lexicon = Lexicon::open(definition);
    let length = lexicon.read(&DocumentRef::parse(&value).unwrap());
    (length, lexicon.into_terms().into_iter().map(|(term, _)| term).collect())
}

fn finds(language: Language, query: &str, text: &str) -> bool {
    let definition = definition(language);
    let (_, terms) = analyse(&definition, text);
    definition.query(query).iter().any(|term| terms.contains(&term.text))
}

#[tokio::test]
async fn bigrams_accents_case_and_stems_are_found_before_and_after_indexing() {
    let pairs =
        [("北京大学", "北京"), ("Café", "cafe"), ("Straße", "STRASSE"), ("running", "runs")];
    let mut rig = Rig::new(0, TextSpec::new(["Hotel Name", "rooms[].note"])).await;
    rig.put(pairs.iter().enumerate().map(|(at, (text, _))| match at % 2 {
        0 => Document::new(*text).field("Hotel Name", json!([1, text])),
        _ => Document::new(*text).field("rooms", json!([{ "note": text }])),
    }))
    .await;
    for _ in 0..2 {
        for (text, query) in pairs {
            assert!(rig.search("", query, 5).into_iter().map(|hit| hit.id).eq([text.into()]));
        }
        rig.absorbed().await;
    }
    rig.finish().await;
}

#[test]
fn spellings_of_one_word_find_each_other() {
    use Language::*;
    for (language, one, other) in [
        (English, "Ada’s", "ada"),
        (English, "ﬁles", "ＦＩＬＥ"),
        (English, "co\u{ad}operate", "cooperating"),
        (English, "Cafe\u{301}", "CAFÉ"),
        (English, "Łódź", "lodz"),
        (English, "ﾃﾞｰﾀ", "データベース"),
        (English, "한국어를", "한국"),
        (English, "iPhone手机", "iphone"),
        (English, "ภาษาไทย", "ไทย"),
        (French, "l'hôtel", "hotels"),
        (French, "mangées", "manger"),
        (Spanish, "información", "informaciones"),
        (Spanish, "información", "informacion"),
        (German, "Häuser", "haus"),
        (Greek, "ΟΔΟΣ", "οδός"),
        (Russian, "ёлки", "елка"),
        (Turkish, "IŞIK", "ışık"),
        (Turkish, "İstanbul'da", "istanbul"),
        (Arabic, "كِتَاب", "كتاب"),
    ] {
        assert!(finds(language, one, other) && finds(language, other, one), "{one}, {other}");
    }
    assert!(finds(English, "猫", "黑猫警长") && finds(None, "the", "The_end"));
    for (query, text) in [("京都", "北京"), ("runs", "running"), ("мой", "мои"), ("कल", "काल")]
    {
        assert!(!finds(None, query, text), "{query}, {text}");
    }
}

#[test]
fn words_that_break_the_stemmer_are_still_found() {
    for word in ["αντίθετε", "ισαισατε"] {
        assert!(finds(Language::Greek, word, word));
    }
}

#[test]
fn every_language_has_stop_words() {
    for name in LANGUAGES.split(' ').skip(1) {
        let words = "the et und de og ja az och και и ve في ஒரு il";
        let (length, _) = analyse(&definition(name.parse().unwrap()), words);
        assert!(length < 14, "{name}");
    }
}

/// If this fails, saved indexes no longer fit the analyzer: raise its revision.
#[test]
fn the_terms_of_saved_indexes_stay_as_they_are() {
    let text = "The runners' 3.5km e-mails aren't NAÏVE; see U.S. foo_bar, 東京都!";
    let (length, terms) = analyse(&definition(Language::English), text);
    let expected = "3.5km e foo_bar mail naiv runner see u. 京 京都 東 東京 都";
    assert_eq!((length, terms.join(" ").as_str()), (10, expected));
}

proptest! {
    #[test]
    fn any_text_finds_itself_by_short_terms(
        language in prop::sample::select(Vec::from_iter(LANGUAGES.split(' '))),
        text in "\\PC{0,30}|[a-zé'’ ß北京αςяıİ\u{301}\u{627}-\u{652}\u{b85}-\u{bcd}]{0,30}|[aﷺΐ]{200}",
    ) {
        let definition = definition(language.parse().unwrap());
        let ((length, terms), query) = (analyse(&definition, &text), definition.query(&text));
        prop_assert_eq!(length == 0, terms.is_empty());
        prop_assert_eq!(length == 0, query.is_empty());
        prop_assert!(query.iter().all(|term| terms.contains(&term.text)));
        prop_assert!(terms.iter().all(|term| (1..=128).contains(&term.len())));
    }
}
