//! `golden-v1.hex` holds what release 0.1.0's own encoder made of the [`samples`]. A failure here
//! means that a released message has changed shape: mend the declaration, and never the file.

mod commits;
mod growth;
mod plans;
pub mod samples;

use std::fmt::Debug;

use super::*;
use crate::limits;
use crate::request::{Request, SnapshotId};
use crate::version::HybridTime;

const V1: ProtocolVersion = ProtocolVersion::V1;
const V2: ProtocolVersion = ProtocolVersion::V2;

/// The golden encodings under `name`, of which there must be `count`.
fn golden(name: &str, count: usize) -> Vec<Vec<u8>> {
    let lines = crate::net::fuzz::hex_lines(include_str!("golden-v1.hex"), name);
    assert_eq!(lines.len(), count);
    lines
}

fn assert_golden<T: Wire<1> + Wire<2> + PartialEq + Debug>(name: &str, values: &[T]) {
    for (value, bytes) in values.iter().zip(golden(name, values.len())) {
        assert_eq!(encode(V1, value).unwrap(), bytes, "{value:?}");
        assert_eq!(&decode::<T>(V1, &bytes).unwrap(), value);
    }
}

fn requests() -> Vec<(Header, Request)> {
    let with_header = |(position, request)| {
        let (consistency, durability, stamp) = samples::choices(position);
        (Header { consistency, durability, stamp, after: HybridTime(position as u64) }, request)
    };
    samples::requests().into_iter().enumerate().map(with_header).collect()
}

fn reads() -> Vec<NodeMessage> {
    samples::responses()
        .into_iter()
        .map(|response| NodeMessage::Read { response, time: None })
        .collect()
}

#[test]
fn version_1_writes_and_reads_the_bytes_of_the_first_release() {
    let requests = requests();
    for (bytes, (header, request)) in golden("request", requests.len()).iter().zip(requests) {
        assert_eq!(&encode_request(V1, &header, &request).unwrap(), bytes, "{request:?}");
        assert_eq!(decode_client_message(V1, bytes), Ok(ClientMessage::Request(header, request)));
    }
    assert_golden("read", &reads());
    assert_golden("failure", &samples::failures());
}

#[test]
fn version_2_carries_all_that_version_1_does() {
    for (header, request) in requests() {
        let bytes = encode_request(V2, &header, &request).unwrap();
        assert_eq!(decode_client_message(V2, &bytes), Ok(ClientMessage::Request(header, request)));
    }
    for reply in reads() {
        assert_eq!(decode(V2, &encode(V2, &reply).unwrap()), Ok(reply));
    }
    for error in samples::failures() {
        assert_eq!(decode(V2, &encode_failure(V2, &error)), Ok(error));
    }
}

#[test]
fn only_version_2_carries_the_reindexing_of_a_vector() {
    let specs = [("v".to_owned(), crate::VectorSpec::new(2, crate::Metric::Dot).graph(8, 64))];
    let change = crate::SchemaChange::ReindexVectors(specs.into());
    let request = crate::request::CollectionRequest::Alter(change);
    assert_eq!(encode(V1, &request).unwrap_err().kind(), crate::ErrorKind::Unsupported);
    assert_eq!(decode(V2, &encode(V2, &request).unwrap()), Ok(request));
}

#[test]
fn a_scrub_travels_in_version_2_and_is_refused_by_name_in_version_1() {
    let scrub = Request::Admin(crate::admin::AdminRequest::Scrub);
    assert_eq!(decode::<Request>(V2, &encode(V2, &scrub).unwrap()).unwrap(), scrub);
    let refusal = encode(V1, &scrub).unwrap_err();
    assert_eq!(refusal.kind(), crate::ErrorKind::Unsupported, "{refusal}");
    assert!(refusal.message().contains("cannot carry a scrub"), "{refusal}");
}

#[test]
fn a_list_past_the_limit_is_refused_while_decoding() {
    let keys = vec![Bytes::new(); limits::REQUEST_ITEMS + 1];
    let bytes = encode(V1, &Request::GetMany { keys, snapshot: None }).unwrap();
    let error = decode::<Request>(V1, &bytes).unwrap_err();
    assert!(error.message().contains("over the limit of 1048576"), "{error}");
}

#[test]
fn only_a_whole_get_without_a_snapshot_gives_its_key() {
    for version in [V1, V2] {
        let body = |request| encode_request(version, &Header::default(), &request).unwrap();
        let key = |body: &[u8]| key_of_get(version, body).map(|(_, key)| key.to_vec());
        let get = |snapshot| body(Request::Get { key: "k".into(), snapshot });
        assert_eq!(key(&get(None)), Some(b"k".to_vec()));
        assert_eq!(key(&get(Some(SnapshotId(1)))), None);
        assert_eq!(key(&[&get(None)[..], &[0]].concat()), None);
        assert_eq!(key(&body(Request::GetMany { keys: vec!["".into()], snapshot: None })), None);
        assert_eq!(key(&body(Request::OpenSnapshot)), None);
    }
}
