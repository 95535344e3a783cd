//! Replacing a graph's codes: to train product codes, or because the data has drifted.
//!
//! The new codes are made beside the old, a stretch at a time and from the stored vectors, while
//! writes and searches go on with the old ones. The links stay as they are.

use std::sync::Arc;

use clewdb_protocol::{Quantization, Result};
use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand::seq::IteratorRandom;

use super::vectors::{VectorIndex, hash_of};
use super::{DocNumber, View};
use crate::search::hnsw::Node;
use crate::search::parallel;
use crate::search::quantization::product::Training;
use crate::search::quantization::{Codec, Codes, Encoding};
use crate::search::stored::Stored;

/// Below this many dimensions, product codes would save little beside the links and lose much.
const PRODUCT_DIMENSIONS: usize = 64;
/// Product codes wait for this many vectors: eight for each centroid.
const FIRST_TRAINING: usize = 2048;
const MOST_SAMPLES: usize = 16_384;
const SAMPLE_BYTES: usize = 64 << 20;
const DRIFT_SAMPLES: usize = 256;

pub(super) enum Requantization {
    Training(Training),
    /// The nodes below `next` are done, but for those that were `reused` since.
    Recoding {
        codes: Codes,
        next: Node,
        reused: Vec<Node>,
    },
}

impl Requantization {
    pub(super) fn grow(&mut self, used: usize, capacity: usize) -> Result<()> {
        if let Self::Recoding { codes, next, .. } = self {
            *codes = codes.grown(used.min(*next as usize), capacity)?;
        }
        Ok(())
    }

    pub(super) fn reused(&mut self, node: Node) {
        if let Self::Recoding { next, reused, .. } = self
            && node < *next
        {
            reused.push(node);
        }
    }
}

/// Where the vectors of one name are read from.
pub(super) struct Source<'a> {
    pub(super) name: &'a str,
    pub(super) documents: &'a View,
    pub(super) stored: &'a Stored,
}

impl VectorIndex {
    /// Does the next stretch of a requantization, and says whether there was anything to do.
    pub(super) fn requantize(&mut self, stretch: u32, source: &Source) -> Result<bool> {
        self.requantization = match self.requantization.take() {
            None => match self.plan_requantization(source)? {
                None => return Ok(false),
                planned => planned,
            },
            Some(Requantization::Training(mut training)) => Some(match training.advance() {
                Some(books) => self
                    .recoding(Codec { space: self.space(), encoding: Encoding::Product(books) })?,
                None => Requantization::Training(training),
            }),
            Some(Requantization::Recoding { mut codes, next, reused }) => {
                let end = next.saturating_add(stretch).min(self.view.owners.end());
                self.recode(reused.into_iter().chain(next..end), &mut codes, source);
                if end < self.view.owners.end() {
                    Some(Requantization::Recoding { codes, next: end, reused: Vec::new() })
                } else {
                    self.view.codes = Arc::new(codes);
                    None
                }
            }
        };
        Ok(true)
    }

    fn plan_requantization(&mut self, source: &Source) -> Result<Option<Requantization>> {
        let (spec, codec) = (&self.view.spec, Arc::clone(&self.view.codes.codec));
        let live = self.view.live_nodes;
        let trainable = spec.quantization == Quantization::Pq
            && spec.dim >= PRODUCT_DIMENSIONS
            && live >= FIRST_TRAINING;
        let most_samples = (SAMPLE_BYTES / (4 * spec.dim)).clamp(FIRST_TRAINING, MOST_SAMPLES);
        let outgrown = match &codec.encoding {
            Encoding::Floats => return Ok(None),
            Encoding::Scalar { .. } => trainable,
            Encoding::Product(books) => trainable && books.samples < most_samples.min(live / 4 + 1),
        };
        if !outgrown {
            if self.unchecked <= live / 4 + 16 {
                return Ok(None);
            }
            self.unchecked = 0;
            let sample = self.sample(DRIFT_SAMPLES, source);
            if !codec.has_drifted(&sample) {
                return Ok(None);
            }
            if !trainable {
                return self.recoding(Codec::scalar(codec.space, &sample)).map(Some);
            }
        }
        self.unchecked = 0;
        Ok(Some(Requantization::Training(Training::new(
            codec.space,
            self.sample(most_samples, source),
        ))))
    }

    fn recoding(&self, codec: Codec) -> Result<Requantization> {
        let codes = Codes::new(Arc::new(codec), self.view.graph.capacity())?;
        Ok(Requantization::Recoding { codes, next: 1, reused: Vec::new() })
    }

    fn recode(&self, nodes: impl Iterator<Item = Node>, codes: &mut Codes, source: &Source) {
        let nodes: Vec<_> = nodes.filter(|&node| self.view.is_in_use(node)).collect();
        let encode = |&node: &Node| {
            let mut code = Vec::new();
            codes.codec.encode(&self.point(node, source), &mut code);
            (node, code)
        };
        for (node, code) in parallel::map(&nodes, encode) {
            codes.set(node, &code);
        }
    }

    fn sample(&self, most: usize, source: &Source) -> Vec<Vec<f32>> {
        let live = (1..self.view.owners.end()).filter(|&node| self.view.is_live(node));
        let nodes = live.sample(&mut SmallRng::seed_from_u64(0), most);
        parallel::map(nodes, |node| self.point(node, source))
    }

    /// A node's point. Where its record has changed, is gone or cannot be read, the old code's is
    /// good enough: codes only steer the walk, and re-ranking reports a failed read.
    fn point(&self, node: Node, source: &Source) -> Vec<f32> {
        let read = |number: DocNumber| {
            let point = source.stored.get(&source.documents.id(number), |found| {
                let vector = found.document.vector(source.name);
                let unchanged = vector.filter(|&v| hash_of(v) == self.view.hashes.get(node));
                Ok(unchanged.and_then(|vector| self.space().point(vector)))
            });
            point.ok()??
        };
        let decode = || self.view.codes.codec.decode(self.view.codes.get(node));
        self.view.documents(node).next().and_then(read).unwrap_or_else(decode)
    }
}
