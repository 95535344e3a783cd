//! The cost of the innermost loops: distance kernels, and the encoding of wire messages.
//!
//! Run it with `cargo bench --bench parts`, on an otherwise idle machine.
#![expect(clippy::unwrap_used, reason = "a failed operation ends the benchmark")]

use std::hint::black_box;

use bytes::Bytes;
use clewdb_actors::search::kernels::{CENTROIDS, Kernels, SUBSPACE, Term};
use clewdb_protocol::peer::ProtocolVersion;
use clewdb_protocol::request::Request;
use clewdb_protocol::{Mutation, wire};
use criterion::Criterion;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

const DIMENSIONS: usize = 768;

fn distances(criterion: &mut Criterion, random: &mut StdRng) {
    let kernels = Kernels::detect();
    let mut group = criterion.benchmark_group(kernels.name());

    let mut floats = || random.random::<[f32; DIMENSIONS]>().map(f32::to_le_bytes);
    let (a, b) = (floats(), floats());
    for (name, term) in [("dot", Term::Product), ("l2", Term::SquaredDifference)] {
        group.bench_function(name, |bencher| bencher.iter(|| kernels.sum(term, black_box(&a), &b)));
    }

    let mut code = || [(); DIMENSIONS].map(|()| random.random_range(-127..=127_i8).cast_unsigned());
    let (a, b) = (code(), code());
    group.bench_function("sq8", |bencher| bencher.iter(|| kernels.dot_bytes(black_box(&a), &b)));

    let code: [u8; DIMENSIONS / SUBSPACE] = random.random();
    let table: Vec<[f32; CENTROIDS]> = code.iter().map(|_| random.random()).collect();
    group
        .bench_function("pq", |bencher| bencher.iter(|| kernels.look_up(&table, black_box(&code))));
}

fn messages(criterion: &mut Criterion, random: &mut StdRng) {
    let mut bytes = |length| (0..length).map(|_| random.random::<u8>()).collect::<Bytes>();
    let mutations = vec![Mutation { key: bytes(16), value: Some(bytes(100)), ttl: None }];
    let request = Request::Write { mutations, atomic: false };
    let version = ProtocolVersion::NEWEST;
    let encoded = wire::encode(version, &request).unwrap();
    assert_eq!(wire::decode::<Request>(version, &encoded).unwrap(), request);

    criterion.bench_function("wire/encode a put", |bencher| {
        bencher.iter(|| wire::encode(version, black_box(&request)).unwrap());
    });
    criterion.bench_function("wire/decode a put", |bencher| {
        bencher.iter(|| wire::decode::<Request>(version, black_box(&encoded)).unwrap());
    });
}

fn main() {
    let (mut criterion, mut random) =
        (Criterion::default().configure_from_args(), StdRng::seed_from_u64(0));
    distances(&mut criterion, &mut random);
    messages(&mut criterion, &mut random);
    criterion.final_summary();
}
