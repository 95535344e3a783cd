//! Folding of letter case and accents, and the scripts that are written without spaces.

use caseless::Caseless;
use unicode_normalization::UnicodeNormalization;

/// Folds case, so that `STRASSE` and `Straße` agree, and drops what does not show.
pub(super) fn case(word: &str) -> String {
    if word.is_ascii() {
        return word.to_ascii_lowercase();
    }
    let shown = word.chars().filter(|c| !is_invisible(*c)).map(|c| match c {
        '’' | '‘' => '\'',
        // Full case folding would leave a combining dot, which no stop word or suffix has.
        'İ' => 'i',
        _ => c,
    });
    shown.default_case_fold().nfc().collect()
}

/// Drops the marks that writers often leave out. Those that make another letter stay, as in `й`,
/// and so do the vowel signs of Indic scripts.
pub(super) fn accents(word: &str) -> String {
    let mut bare = String::with_capacity(word.len());
    for c in word.nfd() {
        match c {
            '\u{306}' if bare.ends_with(['и', 'у']) => bare.push(c),
            '\u{308}' if bare.ends_with('і') => bare.push(c),
            '\u{300}'..='\u{36f}' | '\u{591}'..='\u{5bd}' | '\u{5bf}'..='\u{5c2}' | '\u{5c7}' => {}
            '\u{640}' | '\u{64b}'..='\u{652}' | '\u{670}' => {}
            '\u{653}'..='\u{655}' if bare.ends_with('ا') => {}
            'æ' => bare.push_str("ae"),
            'œ' => bare.push_str("oe"),
            'þ' => bare.push_str("th"),
            'đ' | 'ð' => bare.push('d'),
            'ħ' => bare.push('h'),
            'ı' => bare.push('i'),
            'ł' => bare.push('l'),
            'ø' => bare.push('o'),
            'ς' => bare.push('σ'),
            _ => bare.push(c),
        }
    }
    bare.nfc().collect()
}

fn is_invisible(c: char) -> bool {
    matches!(c, '\u{ad}' | '\u{200c}'..='\u{200f}' | '\u{202a}'..='\u{202e}')
        || matches!(c, '\u{2060}'..='\u{2069}' | '\u{fe00}'..='\u{fe0f}' | '\u{feff}')
}

/// Whether `c` is in a script whose words cannot be told apart without a dictionary.
pub(super) fn is_unspaced(c: char) -> bool {
    matches!(c,
        '\u{e01}'..='\u{e3a}' | '\u{e40}'..='\u{e4e}' // Thai
        | '\u{e81}'..='\u{ece}' // Lao
        | '\u{1100}'..='\u{11ff}' | '\u{ac00}'..='\u{d7ff}' // Hangul
        | '\u{3005}'..='\u{3007}' | '\u{3400}'..='\u{4dbf}' | '\u{4e00}'..='\u{9fff}' // Han
        | '\u{f900}'..='\u{faff}' | '\u{20000}'..='\u{3ffff}'
        | '\u{3041}'..='\u{309f}' | '\u{30a1}'..='\u{30fa}' | '\u{30fc}'..='\u{30ff}' // Kana
    )
}
