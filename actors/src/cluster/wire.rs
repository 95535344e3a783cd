//! The first byte of every peer message, which names the part of the cluster that it is for.

use bytes::Bytes;
use clewdb_protocol::{Error, Result, codec};
use serde::Serialize;

/// The numbers are part of the wire format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    Members = 0,
    Quorum = 1,
    Repair = 2,
    Documents = 3,
    // The transport has 4, for the rotation of keys.
    Scrub = 5,
}

/// Encodes a request for `service`. Replies carry no such byte.
pub fn encode<T: Serialize>(service: Service, message: &T) -> Result<Bytes> {
    codec::encode_after(&[service as u8], message)
}

/// The service that `message` is for, and the rest of it.
pub fn split(mut message: Bytes) -> Result<(Service, Bytes)> {
    let service = match message.first() {
        Some(0) => Service::Members,
        Some(1) => Service::Quorum,
        Some(2) => Service::Repair,
        Some(3) => Service::Documents,
        Some(5) => Service::Scrub,
        other => {
            return Err(Error::unsupported(format!(
                "this node has no peer service {other:?}; run the same release on every node"
            )));
        }
    };
    bytes::Buf::advance(&mut message, 1);
    Ok((service, message))
}
