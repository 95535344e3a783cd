//! `recorded-v1.hex` holds what protocol version 1 put on the wire. It must decode for ever, so a
//! failure here means that a released message has changed shape. New messages get a new file.

use std::fmt::Debug;
use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::net::frame::{Header, Kind, Preface};
use crate::net::fuzz::{self, read_lane, recorded};
use crate::net::greeting::{Caller, Hello, Incarnation, Refusal, Welcome};
use crate::peer::{Class, ClusterId, NodeId, ProtocolVersion};
use crate::request::{Request, Response};
use crate::version::{HybridTime, Stamp, WriterId};
use crate::wire::tests::samples;
use crate::wire::{self, ClientMessage, NodeMessage, Topology};
use crate::{Consistency, Durability, Error, Result, codec};

const NODE: Incarnation = Incarnation { node: NodeId(0xa1), boot: 0xb00 };
const V1: ProtocolVersion = ProtocolVersion::V1;

fn topology() -> Topology {
    Topology { time: Some(HybridTime(1 << 56)), lone: false, nodes: vec!["db1:7433".into()] }
}

fn requests() -> Vec<ClientMessage<wire::Header, Request>> {
    let header = wire::Header {
        consistency: Some(Consistency::All),
        durability: Durability::Buffered,
        stamp: Some(Stamp { time: HybridTime(1 << 56), writer: WriterId(5) }),
        after: HybridTime(6),
    };
    let requests = samples::framed_requests().into_iter();
    let requests = requests.map(|request| ClientMessage::Request(header, request));
    requests.chain([ClientMessage::Topology]).collect()
}

fn replies() -> Vec<NodeMessage> {
    let written = NodeMessage::Written(Response::Done, Some(HybridTime(8)));
    let reads = samples::framed_responses()
        .into_iter()
        .map(|response| NodeMessage::Read { response, time: None });
    reads.chain([written, NodeMessage::Topology(topology())]).collect()
}

fn welcome() -> Welcome {
    Welcome { version: V1, cluster: Some(ClusterId(0xc1)), from: NODE, topology: Some(topology()) }
}

fn assert_recorded<T: PartialEq + Debug>(
    name: &str,
    kind: Kind,
    all: &[T],
    decode: fn(ProtocolVersion, &[u8]) -> Result<T>,
) {
    let frames = read_lane(&recorded(name).concat()).unwrap();
    assert_eq!(frames.len(), all.len());
    for (((header, body), expected), id) in frames.iter().zip(all).zip(1..) {
        let timeout = Duration::from_secs(if kind == Kind::Request { 30 } else { 0 });
        assert_eq!(*header, Header { kind, id, timeout, length: body.len() });
        assert_eq!(&decode(V1, body).unwrap(), expected);
    }
}

#[test]
fn recorded_frames_still_decode() {
    assert_recorded("request", Kind::Request, &requests(), wire::decode_client_message);
    assert_recorded("reply", Kind::Reply, &replies(), wire::decode);
    assert_recorded("failure", Kind::Failure, &samples::failures(), wire::decode);
    assert_eq!(
        Preface::parse(0x0e),
        Ok(Preface { class: Class::Search, replies: true, large: true })
    );
}

#[test]
fn recorded_greetings_still_decode() {
    let hellos: Vec<Hello> = recorded("hello").iter().map(|h| codec::decode(h).unwrap()).collect();
    assert!(matches!(&hellos[0].caller, Caller::Client { token } if token == "t"));
    assert!(matches!(hellos[1].caller, Caller::Node(NODE)));
    assert_eq!((hellos[1].versions.clone(), hellos[1].cluster), (1..=1, Some(ClusterId(0xc1))));
    let answer = |bytes: &[u8]| codec::decode::<Result<Welcome, Refusal>>(bytes).unwrap();
    assert_eq!(answer(&recorded("welcome")[0]).ok(), Some(welcome()));
    let refusal = answer(b"\x01\x02\x02no").err().map(|Refusal(error)| error);
    assert_eq!(refusal, Some(Error::unauthorized("no")));
}

#[test]
fn the_highest_common_version_is_chosen_or_the_gap_is_named() {
    let hello = Hello { versions: 2..=5, ..Hello::new(None, Caller::Node(NODE)) };
    assert_eq!([1..=3, 4..=9].map(|own| hello.agree(own)), [3, 5].map(ProtocolVersion).map(Ok));
    for own in [1..=1, 6..=7] {
        assert!(hello.agree(own).unwrap_err().message().contains("2..=5"));
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2_000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn random_bytes_never_panic_the_decoders(
        bytes in prop::collection::vec(prop_oneof![0..12u8, any::<u8>()], 0..100),
    ) {
        fuzz::frames(&bytes);
    }

    #[test]
    fn damaged_frames_never_panic_the_decoders(
        mut bytes in prop::sample::select(fuzz::frame_seeds()),
        damage in prop::collection::vec(
            (any::<prop::sample::Index>(), prop_oneof![any::<u8>(), 251..=255u8]),
            1..4,
        ),
    ) {
        for (place, byte) in damage {
            *place.get_mut(&mut bytes) = byte;
        }
        fuzz::frames(&bytes);
    }
}
