//! The decoders of tokens and key files, as the fuzzer and the property tests enter them.

use std::sync::LazyLock;

use super::key::ClusterKey;
use super::{Keyring, Token, TokenId, armor};
use crate::admin::Role;

static KEYS: LazyLock<Keyring> = LazyLock::new(|| Keyring {
    lineage: 7,
    keys: vec![ClusterKey::new(1, true, [1; 32]), ClusterKey::new(2, false, [2; 32])],
});
static ISSUED: LazyLock<String> =
    LazyLock::new(|| Token::sign(KEYS.signing(), Role::Read, TokenId(7), None).reveal());

/// Reads `bytes` as text, and as the body of a token and of a key file under a right checksum. Only
/// the one token that was issued may be granted anything.
pub fn tokens(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes).into_owned();
    for text in [text, armor::wrap("clew", bytes), armor::wrap("clewkey", bytes)] {
        if let Ok(token) = text.parse::<Token>() {
            assert_eq!(KEYS.verify(&token).is_ok(), token.reveal() == *ISSUED);
        }
        if let Ok(keyring) = Keyring::parse(&text) {
            assert_eq!(
                armor::unwrap("clewkey", &keyring.reveal()),
                armor::unwrap("clewkey", &text)
            );
            _ = (KEYS.merged(&keyring), keyring.activated().retired().signing());
        }
        _ = text.parse::<TokenId>();
    }
}

pub fn token_seeds() -> Vec<Vec<u8>> {
    let forms = |(label, text): (&str, String)| {
        [armor::unwrap(label, &text).expect("it has just been wrapped"), text.into()]
    };
    [("clew", ISSUED.clone()), ("clewkey", KEYS.reveal())].map(forms).concat()
}
