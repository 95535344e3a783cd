//! Secrets as one line of text: a label, a format version, and base64 with a checksum.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ring::digest::{SHA256, digest};

const VERSION: u32 = 1;
const CHECK_BYTES: usize = 4;
/// Longer than any token or key file.
pub(super) const TEXT_BYTES: usize = 4096;

pub(super) fn wrap(label: &str, body: &[u8]) -> String {
    let checked = [body, &digest(&SHA256, body).as_ref()[..CHECK_BYTES]].concat();
    format!("{label}{VERSION}_{}", URL_SAFE_NO_PAD.encode(checked))
}

/// The error says what is wrong without quoting the text, which may be some other secret.
pub(super) fn unwrap(label: &str, text: &str) -> Result<Vec<u8>, String> {
    let (version, encoded) = Some(text.trim())
        .filter(|text| text.len() <= TEXT_BYTES)
        .and_then(|text| text.strip_prefix(label)?.split_once('_'))
        .and_then(|(version, encoded)| Some((version.parse::<u32>().ok()?, encoded)))
        .ok_or_else(|| format!("it is not one line that starts with {label}{VERSION}_"))?;
    if version != VERSION {
        return Err(format!(
            "it has format version {version}, and this release reads only version {VERSION}"
        ));
    }
    let checked = URL_SAFE_NO_PAD.decode(encoded).unwrap_or_default();
    match checked.split_last_chunk::<CHECK_BYTES>() {
        Some((body, check)) if digest(&SHA256, body).as_ref().starts_with(check) => Ok(body.into()),
        _ => Err("it is cut short or mistyped".into()),
    }
}

/// Takes the next `N` bytes off the front of `body`.
pub(super) fn take<const N: usize>(body: &mut &[u8]) -> Option<[u8; N]> {
    let (front, rest) = body.split_first_chunk()?;
    *body = rest;
    Some(*front)
}
