//! Product quantization: one byte for eight dimensions, naming the nearest of 256 centroids.
//!
//! A query is not quantized. It is compared with every centroid once, and its distance to a code is
//! then a sum of table entries.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::Space;
use crate::search::kernels::{CENTROIDS, Centroids, Columns, Kernels, Part, Row, SUBSPACE, Term};
use crate::search::parallel;

const ITERATIONS: usize = 10;

/// The centroids of every subspace.
pub(in crate::search) struct Codebooks {
    centroids: Vec<Centroids>,
    /// The same numbers, laid out to compare one part with all centroids at once.
    columns: Vec<Columns>,
    /// The mean squared distance from a training point to what its code stands for.
    pub(in crate::search) error: f32,
    /// How many points it was trained on.
    pub(in crate::search) samples: usize,
}

impl Codebooks {
    pub(in crate::search) fn new(centroids: Vec<Centroids>, error: f32, samples: usize) -> Self {
        Self { columns: centroids.iter().map(transpose).collect(), centroids, error, samples }
    }

    pub(in crate::search) fn centroids(&self) -> &[Centroids] {
        &self.centroids
    }

    pub(super) fn parts(&self) -> usize {
        self.centroids.len()
    }

    pub(super) fn encode(&self, space: &Space, point: &[f32], code: &mut Vec<u8>) {
        let mut row = [0.0; CENTROIDS];
        for (index, columns) in self.columns.iter().enumerate() {
            code.push(nearest(&space.kernels, &part(point, index), columns, &mut row));
        }
    }

    pub(super) fn decode(&self, code: &[u8]) -> impl Iterator<Item = f32> {
        self.centroids.iter().zip(code).flat_map(|(book, &byte)| book[usize::from(byte)])
    }

    pub(super) fn tabulate(&self, space: &Space, point: &[f32], table: &mut Vec<Row>) {
        table.resize(self.parts(), [0.0; CENTROIDS]);
        for (index, (columns, row)) in self.columns.iter().zip(table).enumerate() {
            space.kernels.tabulate(space.term(), &part(point, index), columns, row);
        }
    }
}

/// Codebooks in the making. They are trained a few subspaces at a time, so that writes go on.
pub(in crate::search) struct Training {
    space: Space,
    sample: Vec<Vec<f32>>,
    centroids: Vec<Centroids>,
    error: f32,
}

impl Training {
    /// `sample` must not be empty.
    pub(in crate::search) fn new(space: Space, sample: Vec<Vec<f32>>) -> Self {
        Self { space, sample, centroids: Vec::new(), error: 0.0 }
    }

    /// Trains a subspace on each thread of the current pool, and gives the codebooks after the last.
    pub(in crate::search) fn advance(&mut self) -> Option<Codebooks> {
        let (done, parts) = (self.centroids.len(), self.space.dim.div_ceil(SUBSPACE));
        let train = |index| {
            let points: Vec<_> = self.sample.iter().map(|point| part(point, index)).collect();
            k_means(&self.space.kernels, &points, index as u64)
        };
        let next = done..parts.min(done + parallel::threads());
        for (centroids, error) in parallel::map(next, train) {
            self.centroids.push(centroids);
            self.error += error;
        }
        (self.centroids.len() == parts).then(|| {
            Codebooks::new(std::mem::take(&mut self.centroids), self.error, self.sample.len())
        })
    }
}

/// Lloyd's algorithm. Gives the centroids and the mean squared error.
fn k_means(kernels: &Kernels, points: &[Part], seed: u64) -> (Centroids, f32) {
    let mut rng = SmallRng::seed_from_u64(seed);
    let mut draw = || rng.random_range(0..points.len());
    let mut centroids: Centroids = std::array::from_fn(|_| points[draw()]);
    let (mut errors, mut row) = (vec![0.0; points.len()], [0.0; CENTROIDS]);
    for _ in 0..ITERATIONS {
        let columns = transpose(&centroids);
        let mut clusters = [([0.0; SUBSPACE], 0u32); CENTROIDS];
        for (point, error) in points.iter().zip(&mut errors) {
            let chosen = usize::from(nearest(kernels, point, &columns, &mut row));
            let (sums, members) = &mut clusters[chosen];
            sums.iter_mut().zip(point).for_each(|(sum, &number)| *sum += f64::from(number));
            *members += 1;
            *error = row[chosen];
        }
        for (centroid, (sums, members)) in centroids.iter_mut().zip(clusters) {
            *centroid = if members > 0 {
                sums.map(|sum| (sum / f64::from(members)) as f32)
            } else {
                // An unused centroid moves to a point that is badly served.
                let drawn = (0..16).map(|_| draw());
                points[drawn.max_by(|&a, &b| errors[a].total_cmp(&errors[b])).unwrap_or(0)]
            };
        }
    }
    (centroids, errors.iter().sum::<f32>() / points.len() as f32)
}

fn nearest(kernels: &Kernels, part: &Part, columns: &Columns, row: &mut Row) -> u8 {
    kernels.tabulate(Term::SquaredDifference, part, columns, row);
    kernels.least(row)
}

/// The point's numbers in subspace `index`. The last subspace is padded with zeros.
fn part(point: &[f32], index: usize) -> Part {
    let numbers = &point[index * SUBSPACE..];
    let padded = || std::array::from_fn(|at| numbers.get(at).copied().unwrap_or(0.0));
    numbers.first_chunk().copied().unwrap_or_else(padded)
}

fn transpose(centroids: &Centroids) -> Columns {
    std::array::from_fn(|dimension| std::array::from_fn(|centroid| centroids[centroid][dimension]))
}
