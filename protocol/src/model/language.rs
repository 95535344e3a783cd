//! The languages that text analysis knows.

use serde::{Deserialize, Serialize};

use super::named_variants;

macro_rules! languages {
    ($($variant:ident => $name:literal),+ $(,)?) => {
        /// Chooses the stemmer and the stop words of a text index.
        ///
        /// Case and accents are folded, and Chinese, Japanese and Korean are indexed as bigrams,
        /// whatever the language.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
        #[serde(rename_all = "lowercase")]
        #[non_exhaustive]
        pub enum Language {
            /// No stemming and no stop words.
            None,
            $(#[doc = concat!("Snowball's `", $name, "` stemmer.")] $variant),+
        }

        named_variants!(Language, "language", { None => "none", $($variant => $name),+ });
    };
}

languages! {
    Arabic => "arabic", Danish => "danish", Dutch => "dutch", English => "english",
    Finnish => "finnish", French => "french", German => "german", Greek => "greek",
    Hungarian => "hungarian", Italian => "italian", Norwegian => "norwegian",
    Portuguese => "portuguese", Romanian => "romanian", Russian => "russian",
    Spanish => "spanish", Swedish => "swedish", Tamil => "tamil", Turkish => "turkish",
}
