use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::product::Training;
use super::*;

fn points(count: usize, dim: usize, shift: f32) -> Vec<Vec<f32>> {
    let mut rng = SmallRng::seed_from_u64(count as u64);
    let mut number = |at: usize| rng.random_range(-1.0..1.0) + shift * at as f32;
    (0..count).map(|_| (0..dim).map(&mut number).collect()).collect()
}

fn space(dim: usize, metric: Metric) -> Space {
    Space { kernels: Kernels::detect(), dim, metric }
}

fn product(space: Space, sample: Vec<Vec<f32>>) -> Codec {
    let mut training = Training::new(space, sample);
    let books = std::iter::repeat_with(|| training.advance()).flatten().next().unwrap();
    Codec { space, encoding: Encoding::Product(books) }
}

/// The greatest error of an estimate, by either route, over pairs of `points`.
fn worst_error(codec: &Codec, points: &[Vec<f32>]) -> f32 {
    let (space, mut probe) = (codec.space, Probe::default());
    let error = |pair: &[Vec<f32>]| {
        let (a, b) = (bytemuck::cast_slice(&pair[0]), bytemuck::cast_slice(&pair[1]));
        let exact = space.distance_of_sum(space.kernels.sum(space.term(), a, b));
        let [mut a, mut b] = [Vec::new(), Vec::new()];
        codec.encode(&pair[0], &mut a);
        codec.encode(&pair[1], &mut b);
        assert_eq!(a.len(), codec.code_bytes());
        codec.aim(&codec.decode(&a), &mut probe);
        (codec.between(&a, &b) - exact).abs().max((codec.distance(&probe, &b) - exact).abs())
    };
    points.windows(2).map(error).fold(0.0, f32::max)
}

#[test]
fn bytes_estimate_well_from_the_first_vector_and_far_from_the_origin() {
    for (dim, metric, shift) in
        [(1, Metric::L2, 0.0), (37, Metric::Dot, 0.0), (37, Metric::L2, 1e3)]
    {
        let points = points(50, dim, shift);
        let error = worst_error(&Codec::scalar(space(dim, metric), &points[..1]), &points);
        assert!(error < 0.25, "{dim} {metric}: {error}");
    }
}

#[test]
fn product_codes_are_exact_for_fewer_points_than_centroids() {
    for metric in [Metric::L2, Metric::Dot] {
        let points = points(40, 19, 0.0);
        assert!(worst_error(&product(space(19, metric), points.clone()), &points) < 1e-4);
    }
}

#[test]
fn drift_is_told_from_more_of_the_same() {
    let space = space(8, Metric::L2);
    for codec in [Codec::scalar(space, &points(99, 8, 0.0)), product(space, points(2048, 8, 0.0))] {
        assert!(!codec.has_drifted(&points(256, 8, 0.0)));
        assert!(codec.has_drifted(&points(256, 8, 1.0)));
    }
}

#[test]
fn a_code_of_768_dimensions_has_96_bytes() {
    assert_eq!(product(space(768, Metric::Cosine), points(1, 768, 0.0)).code_bytes(), 96);
}
