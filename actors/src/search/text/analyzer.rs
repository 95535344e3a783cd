//! From text to terms: Unicode words, folding, stop words and stemming.
//!
//! Saved indexes hold this module's output, so any change to that output must raise [`REVISION`].

use std::borrow::Cow;
use std::panic::catch_unwind;
use std::sync::Arc;

use clewdb_protocol::Language;
use foldhash::HashSet;
use parking_lot::Mutex;
use rust_stemmers::{Algorithm, Stemmer};
use unicode_normalization::{IsNormalized, UnicodeNormalization, is_nfkc_quick};
use unicode_segmentation::UnicodeSegmentation;

use super::fold;

/// Part of every index's fingerprint: raising it rebuilds them all.
pub(super) const REVISION: u32 = 1;

/// Words and terms are cut to this length.
const TERM_BYTES: usize = 128;

/// Normalizing can make a text eleven times as long, so it is done a piece at a time. A piece ends at
/// the first white space past the lesser length, or else at the greater.
const PIECE_BYTES: std::ops::Range<usize> = 64 << 10..1 << 20;

pub(super) struct Analyzer {
    language: Language,
    stemmer: Option<Stemmer>,
    stop_words: HashSet<String>,
}

/// What a piece of text is to the index.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Word,
    /// One character of a run that is indexed as bigrams. A query of that character alone finds
    /// it, and it adds nothing to the document's length.
    Character,
}

impl Analyzer {
    /// The one analyzer of a language. A schema may have a thousand text indexes.
    pub(super) fn shared(language: Language) -> Arc<Self> {
        static MADE: Mutex<Vec<Arc<Analyzer>>> = Mutex::new(Vec::new());
        let mut made = MADE.lock();
        let found = made.iter().find(|analyzer| analyzer.language == language).cloned();
        found.unwrap_or_else(|| Arc::clone(made.push_mut(Arc::new(Self::new(language)))))
    }

    pub(super) fn new(language: Language) -> Self {
        let resources = resources(language);
        let listed = resources.and_then(|(_, code)| stop_words::lookup(code)).unwrap_or_default();
        Self {
            language,
            stemmer: resources.map(|(algorithm, _)| Stemmer::create(algorithm)),
            stop_words: listed.iter().map(|word| fold::case(word.trim())).collect(),
        }
    }

    pub(super) fn split(&self, text: &str, emit: &mut impl FnMut(&str, Role)) {
        if text.is_ascii() {
            return self.split_spaced(text, emit);
        }
        if is_nfkc_quick(text.chars()) == IsNormalized::Yes {
            return self.split_normalized(text, emit);
        }
        let mut piece = String::new();
        for c in text.stream_safe().nfkc() {
            let least = if c.is_ascii_whitespace() { PIECE_BYTES.start } else { PIECE_BYTES.end };
            if piece.len() >= least {
                self.split_normalized(&piece, emit);
                piece.clear();
            }
            piece.push(c);
        }
        self.split_normalized(&piece, emit);
    }

    fn split_normalized(&self, mut rest: &str, emit: &mut impl FnMut(&str, Role)) {
        while !rest.is_empty() {
            let (spaced, after) = rest.split_at(rest.find(fold::is_unspaced).unwrap_or(rest.len()));
            let end = after.find(|c| !fold::is_unspaced(c)).unwrap_or(after.len());
            self.split_spaced(spaced, emit);
            split_unspaced(&after[..end], emit);
            rest = &after[end..];
        }
    }

    fn split_spaced(&self, text: &str, emit: &mut impl FnMut(&str, Role)) {
        let parts_words = |c: char| match self.language {
            Language::None => c.is_ascii_punctuation() || c == '’',
            _ => c == '\'' || c == '’',
        };
        // Most of a text is plain words between spaces, which need no segmentation rules.
        for chunk in text.split_ascii_whitespace() {
            if chunk.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
                emit(cut(chunk), Role::Word);
            } else if self.language == Language::English {
                // The English stemmer and stop words deal with apostrophes themselves.
                chunk.unicode_words().for_each(|word| emit(cut(word), Role::Word));
            } else {
                let parts = chunk.unicode_words().flat_map(|word| word.split(parts_words));
                parts.filter(|part| !part.is_empty()).for_each(|part| emit(cut(part), Role::Word));
            }
        }
    }

    /// No term for a stop word, and usually one for any other.
    ///
    /// Stemmers need a word's accents, and queries often lack them. Where it matters whether they
    /// are dropped before or after stemming, the word gets both terms.
    pub(super) fn terms(&self, word: &str) -> [Option<String>; 2] {
        let word = fold::case(word);
        if self.stop_words.contains(&word) {
            return [None, None];
        }
        let finish = |term: &str| Some(cut(term).to_owned()).filter(|term| !term.is_empty());
        if word.is_ascii() {
            let stem = self.stem(&word);
            return [
                if stem.is_ascii() { finish(&stem) } else { finish(&fold::accents(&stem)) },
                None,
            ];
        }
        let early = finish(&fold::accents(&self.stem(&fold::accents(&word))));
        let late =
            finish(&fold::accents(&self.stem(&word))).filter(|it| Some(it) != early.as_ref());
        [early, late]
    }

    fn stem<'a>(&self, word: &'a str) -> Cow<'a, str> {
        // The Greek stemmer of rust-stemmers 1.2 panics on a few words, such as `αντίθετε`. They
        // stay whole: otherwise one document would crash the actor at every start.
        let stem = self.stemmer.as_ref().and_then(|it| catch_unwind(|| it.stem(word)).ok());
        stem.filter(|stem| !stem.is_empty()).unwrap_or(word.into())
    }
}

fn split_unspaced(run: &str, emit: &mut impl FnMut(&str, Role)) {
    for (at, c) in run.char_indices() {
        let end = at + c.len_utf8();
        let alone = c.len_utf8() == run.len();
        emit(&run[at..end], if alone { Role::Word } else { Role::Character });
        if let Some(next) = run[end..].chars().next() {
            emit(&run[at..end + next.len_utf8()], Role::Word);
        }
    }
}

fn cut(word: &str) -> &str {
    &word[..word.floor_char_boundary(TERM_BYTES)]
}

/// The stemmer, and the code of the list of stop words.
fn resources(language: Language) -> Option<(Algorithm, &'static str)> {
    macro_rules! table {
        ($($name:ident $code:literal)+) => {
            match language {
                $(Language::$name => Some((Algorithm::$name, $code)),)+
                _ => None,
            }
        };
    }
    table!(
        Arabic "ar" Danish "da" Dutch "nl" English "en" Finnish "fi" French "fr" German "de"
        Greek "el" Hungarian "hu" Italian "it" Norwegian "no" Portuguese "pt" Romanian "ro"
        Russian "ru" Spanish "es" Swedish "sv" Tamil "ta" Turkish "tr"
    )
}
