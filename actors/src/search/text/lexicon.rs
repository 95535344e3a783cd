//! What one index reads from a document, and the counting of its terms.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use clewdb_protocol::filter::FieldPath;
use clewdb_protocol::{Error, Result, TextSpec};
use foldhash::HashMap;

use super::analyzer::{self, Analyzer, Role};
use super::layout::Fingerprint;
use super::postings::MAX_FREQUENCY;
use crate::search::DocumentRef;
use crate::search::containment::isolate;

/// The memory of a term in a lexicon, with the word that it came from.
pub(super) const TERM_BYTES: usize = 224;

/// A text index's fields and analyzer.
pub(super) struct Definition {
    pub(super) fingerprint: Fingerprint,
    analyzer: Arc<Analyzer>,
    paths: Vec<FieldPath>,
    /// The top-level fields that the paths start at, sorted.
    fields: Vec<String>,
}

pub(super) type Definitions = BTreeMap<String, Arc<Definition>>;

/// A term of a query. A word that has two terms gives each half of its weight.
pub(super) struct QueryTerm {
    pub(super) text: String,
    pub(super) share: f64,
}

impl Definition {
    pub(super) fn all(specs: &BTreeMap<String, TextSpec>) -> Definitions {
        specs.iter().map(|(name, spec)| (name.clone(), Arc::new(Self::new(name, spec)))).collect()
    }

    /// A malformed path leads to no text.
    pub(super) fn new(name: &str, spec: &TextSpec) -> Self {
        let paths: Vec<FieldPath> = spec.fields.iter().filter_map(|it| it.parse().ok()).collect();
        let fields: BTreeSet<_> = paths.iter().map(|path| path.field().to_owned()).collect();
        let (revision, language) = (analyzer::REVISION.to_string(), spec.language.to_string());
        let parts = [&*revision, &*language, name].into_iter();
        Self {
            fingerprint: Fingerprint::of(parts.chain(spec.fields.iter().map(String::as_str))),
            analyzer: Analyzer::shared(spec.language),
            paths,
            fields: Vec::from_iter(fields),
        }
    }

    /// How many paths it reads.
    pub(super) fn paths(&self) -> usize {
        self.paths.len()
    }

    /// The distinct terms of a query, in order.
    pub(super) fn query(&self, text: &str) -> Vec<QueryTerm> {
        let mut found = Vec::new();
        self.analyzer.split(text, &mut |word, role| {
            if role == Role::Word {
                let terms = self.analyzer.terms(word);
                let share = 1.0 / terms.iter().flatten().count() as f64;
                found.extend(terms.into_iter().flatten().map(|text| QueryTerm { text, share }));
            }
        });
        found.sort_unstable_by(|a, b| a.text.cmp(&b.text).then(b.share.total_cmp(&a.share)));
        found.dedup_by(|later, first| later.text == first.text);
        found
    }
}

/// Numbers terms from 0, and remembers words so that each is stemmed once.
pub(super) struct Lexicon<'a> {
    definition: &'a Definition,
    words: HashMap<Box<str>, Analysis>,
    numbers: HashMap<String, u32>,
    /// Whether new terms get numbers, or are ignored.
    open: bool,
    counts: Vec<u32>,
    /// The terms whose counts are not zero.
    counted: Vec<u32>,
}

#[derive(Clone, Copy)]
struct Analysis {
    is_stop_word: bool,
    terms: [Option<u32>; 2],
}

impl<'a> Lexicon<'a> {
    /// Bounds the memory of a long scan. A lexicon remembers this many words more than it has terms.
    const REMEMBERED_WORDS: usize = 1 << 15;

    /// A lexicon of every term that it meets.
    pub(super) fn open(definition: &'a Definition) -> Self {
        Self { open: true, ..Self::closed(definition, &[]) }
    }

    /// A lexicon of a query's terms alone, numbered by their positions.
    pub(super) fn closed(definition: &'a Definition, terms: &[QueryTerm]) -> Self {
        let numbers = terms.iter().map(|term| term.text.clone()).zip(0..).collect();
        let (words, counts, counted) = (HashMap::default(), vec![0; terms.len()], Vec::new());
        Self { definition, words, numbers, open: false, counts, counted }
    }

    /// How many terms it has.
    pub(super) fn terms(&self) -> usize {
        self.numbers.len()
    }

    /// Counts a document's terms, and returns its length in words. A document that cannot be read
    /// has none: the index sets it aside and says why.
    pub(super) fn read(&mut self, document: &DocumentRef<'_>) -> u32 {
        self.read_within(document, usize::MAX).unwrap_or(0)
    }

    /// Like [`read`](Self::read), but fails if the document cannot be read or has more than `most`
    /// distinct terms.
    pub(super) fn read_within(&mut self, document: &DocumentRef<'_>, most: usize) -> Result<u32> {
        self.forget_counts();
        isolate(|| self.count(document, most)).inspect_err(|_| self.forget_counts())
    }

    fn forget_counts(&mut self) {
        self.counted.drain(..).for_each(|term| self.counts[term as usize] = 0);
    }

    fn count(&mut self, document: &DocumentRef<'_>, most: usize) -> Result<u32> {
        let Definition { analyzer, paths, fields, .. } = self.definition;
        let (payload, mut length) = (document.fields(fields)?, 0_u32);
        let mut count = |word: &str, role| {
            if self.counted.len() > most {
                return;
            }
            let analysis = self.words.get(word).copied().unwrap_or_else(|| self.learn(word));
            length = length.saturating_add((role == Role::Word && !analysis.is_stop_word).into());
            for term in analysis.terms.into_iter().flatten() {
                let count = &mut self.counts[term as usize];
                if *count == 0 {
                    self.counted.push(term);
                }
                *count = MAX_FREQUENCY.min(*count + 1);
            }
        };
        for path in paths {
            path.values(&payload, |value| {
                analyzer.split(&value.as_str().unwrap_or_default(), &mut count)
            });
        }
        if self.counted.len() > most {
            return Err(Error::overloaded("it has too many distinct words for index-memory"));
        }
        Ok(length)
    }

    /// Each term of the document read last, and how often it occurs there.
    pub(super) fn frequencies(&self) -> impl ExactSizeIterator<Item = (u32, u32)> {
        self.counted.iter().map(|&term| (term, self.counts[term as usize]))
    }

    /// The terms and their numbers, in the terms' order.
    pub(super) fn into_terms(self) -> Vec<(String, u32)> {
        let mut terms = Vec::from_iter(self.numbers);
        terms.sort_unstable();
        terms
    }

    fn learn(&mut self, word: &str) -> Analysis {
        let terms = self.definition.analyzer.terms(word);
        let is_stop_word = terms.iter().all(Option::is_none);
        let terms = terms.map(|term| {
            if !self.open {
                return self.numbers.get(&term?).copied();
            }
            let next = self.numbers.len() as u32;
            Some(*self.numbers.entry(term?).or_insert(next))
        });
        self.counts.resize(self.numbers.len(), 0);
        if self.words.len() >= self.numbers.len() + Self::REMEMBERED_WORDS {
            self.words.clear();
        }
        let analysis = Analysis { is_stop_word, terms };
        self.words.insert(word.into(), analysis);
        analysis
    }
}
