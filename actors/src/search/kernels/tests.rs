use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

const TERMS: [Term; 2] = [Term::Product, Term::SquaredDifference];

fn floats(rng: &mut StdRng, count: usize) -> Vec<f32> {
    (0..count).map(|_| rng.random_range(-9.0..9.0)).collect()
}

/// Holds every set to the portable one's bits, and that one to a plain sum in `f64`.
fn agree(expected: f64, run: impl Fn(Kernels) -> f32) {
    let portable = run(portable::KERNELS);
    assert!((f64::from(portable) - expected).abs() <= 0.01 + expected.abs() * 1e-5);
    for kernels in Kernels::available() {
        assert_eq!(run(kernels).to_bits(), portable.to_bits(), "{}", kernels.name());
    }
}

fn plain(term: Term, a: &[f32], b: &[f32]) -> f64 {
    let pairs = a.iter().zip(b).map(|(&a, &b)| (f64::from(a), f64::from(b)));
    pairs.map(|(a, b)| if term == Term::Product { a * b } else { (a - b) * (a - b) }).sum()
}

#[test]
fn float_sums_have_the_same_bits_at_every_length_and_alignment() {
    let rng = &mut StdRng::seed_from_u64(1);
    for length in (0..100).chain([384, 784, 1000]) {
        let (a, b) = (floats(rng, length), floats(rng, length));
        let shifted = [&[0; 3][..length % 4], bytemuck::cast_slice(&b)].concat();
        let (stored_a, stored_b) = (bytemuck::cast_slice(&a), shifted[length % 4..].as_chunks().0);
        for term in TERMS {
            agree(plain(term, &a, &b), |kernels| kernels.sum(term, stored_a, stored_b));
        }
    }
}

#[test]
fn byte_products_are_exact_also_at_the_extremes() {
    let rng = &mut StdRng::seed_from_u64(2);
    for length in (0..10).chain([49, 1024]).map(|blocks| blocks * BYTE_BLOCK) {
        let mut random = || (0..length).map(|_| rng.random_range(-127..=127)).collect::<Vec<i8>>();
        let vectors = [random(), random(), vec![127; length], vec![-127; length]];
        for (a, b) in vectors.iter().flat_map(|a| vectors.iter().map(move |b| (a, b))) {
            let expected: i32 = a.iter().zip(b).map(|(&a, &b)| i32::from(a) * i32::from(b)).sum();
            for kernels in Kernels::available().chain([portable::KERNELS]) {
                let dot = kernels.dot_bytes(bytemuck::cast_slice(a), bytemuck::cast_slice(b));
                assert_eq!(dot, expected, "{}", kernels.name());
            }
        }
    }
}

#[test]
fn product_code_kernels_have_the_same_bits() {
    let rng = &mut StdRng::seed_from_u64(3);
    for parts in [1, 8, 15, 16, 17, 48, 98] {
        let numbers = floats(rng, parts * SUBSPACE * CENTROIDS);
        let [a, b] = [(); 2].map(|()| (0..parts).map(|_| rng.random()).collect::<Vec<u8>>());

        let table = &numbers.as_chunks::<CENTROIDS>().0[..parts];
        let chosen = table.iter().zip(&a).map(|(row, &byte)| f64::from(row[usize::from(byte)]));
        agree(chosen.sum(), |kernels| kernels.look_up(table, &a));

        let books: &[Centroids] = bytemuck::cast_slice(&numbers);
        let decode = |code: &[u8]| -> Vec<f32> {
            books.iter().zip(code).flat_map(|(book, &byte)| book[usize::from(byte)]).collect()
        };
        let (part, columns) = (&books[0][0], &bytemuck::cast_slice::<_, Columns>(&numbers)[0]);
        for term in TERMS {
            let expected = plain(term, &decode(&a), &decode(&b));
            agree(expected, |kernels| kernels.sum_centroids(term, books, &a, &b));
            let sums = (0..CENTROIDS).map(|c| plain(term, part, &columns.map(|column| column[c])));
            agree(sums.fold(f64::INFINITY, f64::min), |kernels| {
                let mut row = [0.0; CENTROIDS];
                kernels.tabulate(term, part, columns, &mut row);
                row[usize::from(kernels.least(&row))]
            });
        }
    }
}
