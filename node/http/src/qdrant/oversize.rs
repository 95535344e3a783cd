//! Refuses a payload of too many values before it is parsed, which takes 16 times its text or more.

use clewdb_protocol::Result;
use clewdb_protocol::limits::{VALUE_BYTES, check_bytes};

/// Each comma in a payload stands for at least two of its bytes, however the JSON is spelled.
pub(super) fn check_payloads(json: &[u8]) -> Result<()> {
    if json.len() <= VALUE_BYTES {
        return Ok(());
    }
    // The depth of the field that is being measured, and its least size so far.
    let (mut payload, mut depth, mut at) = (None::<(usize, usize)>, 0usize, 0);
    while at < json.len() {
        match json[at] {
            b'"' => {
                if payload.is_none() && json[at..].starts_with(b"\"payload\"") {
                    payload = Some((depth, 0));
                }
                at += 1;
                while at < json.len() && json[at] != b'"' {
                    at += 1 + usize::from(json[at] == b'\\');
                }
            }
            b'[' | b'{' => depth += 1,
            b']' | b'}' => {
                depth = depth.saturating_sub(1);
                payload.take_if(|(start, _)| depth <= *start);
            }
            b',' => {
                payload.take_if(|(start, _)| depth <= *start);
                if let Some((_, size)) = &mut payload {
                    *size += 2;
                    check_bytes("the start of a payload", *size, VALUE_BYTES)?;
                }
            }
            _ => {}
        }
        at += 1;
    }
    Ok(())
}
