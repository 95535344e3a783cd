//! Reads the saved format. It trusts nothing, not even bytes whose checksum is right.

use std::path::Path;
use std::sync::Arc;

use bytemuck::Pod;
use clewdb_protocol::{DocId, Error, Result, Schema, VectorSpec};

use super::{FLOATS, FORMAT, Loaded, MAGIC, PRODUCT, SCALAR};
use crate::search::CollectionId;
use crate::search::hnsw::{Graph, NO_NODE, Node};
use crate::search::index::paged::Paged;
use crate::search::index::vectors::VectorIndex;
use crate::search::index::view::{DEAD, NO_DOCUMENT};
use crate::search::index::{DocNumber, View};
use crate::search::kernels::{Kernels, SUBSPACE};
use crate::search::quantization::product::Codebooks;
use crate::search::quantization::{Codec, Codes, Encoding, Space};

struct Reader<'a> {
    bytes: &'a [u8],
    offset: usize,
    path: &'a Path,
}

pub(super) fn decode(
    bytes: &[u8],
    path: &Path,
    collection: CollectionId,
    kernels: Kernels,
) -> Result<Loaded> {
    let (body, checksum) = bytes.split_last_chunk().unwrap_or((&[], &[0; 4]));
    let mut reader = Reader { bytes: body, offset: 0, path };
    let (magic, format) = (reader.one::<[u8; 8]>()?, reader.one::<u32>()?);
    reader.require(magic == *MAGIC && format > 0, "it is not a saved index")?;
    if format > FORMAT {
        return Err(Error::unsupported(format!(
            "{} has format {format}, and this release reads up to {FORMAT}",
            path.display()
        )));
    }
    reader.require(crc32fast::hash(body).to_le_bytes() == *checksum, "its checksum is wrong")?;
    let owner = reader.one::<u64>()?;
    reader.require(owner == collection.0, "it belongs to another collection")?;

    let mut loaded = Loaded::empty();
    let Loaded { documents, directory, vectors } = &mut loaded;
    for number in 1..reader.end()? {
        let id = reader.list(1)?;
        documents.set_id(number, id);
        if !id.is_empty() {
            let is_new =
                DocId::from_bytes(id).is_some() && directory.number(documents, id).is_none();
            reader.require(is_new, "an id is malformed or repeated")?;
            directory.insert(documents, number);
        }
    }
    for _ in 0..reader.one::<u32>()? {
        let name = str::from_utf8(reader.list(1)?).map_err(|_| reader.damage("bad name"))?;
        vectors.insert(name.to_owned(), reader.vector(documents, kernels)?);
    }
    reader.require(reader.offset == body.len(), "there are bytes after its end")?;
    Ok(loaded)
}

impl<'a> Reader<'a> {
    fn vector(&mut self, documents: &View, kernels: Kernels) -> Result<VectorIndex> {
        let spec = serde_json::from_slice::<VectorSpec>(self.list(1)?).ok();
        let is_valid =
            |spec: &VectorSpec| Schema::new().named_vector("", spec.clone()).validate().is_ok();
        let spec = spec.filter(is_valid).ok_or_else(|| self.damage("bad vector settings"))?;
        let codec = self.codec(Space { kernels, dim: spec.dim, metric: spec.metric })?;
        let (end, entry) = (self.end()?, self.one::<Node>()?);
        let capacity = (end as usize).next_power_of_two();
        let (graph, mut codes) =
            (Graph::new(spec.m, capacity)?, Codes::new(Arc::new(codec), capacity)?);

        let (mut owners, mut hashes) = Default::default();
        self.nodes(end, &graph, &mut codes, &mut owners, &mut hashes)?;
        let mut vector = VectorIndex::new(&spec, graph, codes);
        (vector.view.owners, vector.view.hashes) = (owners, hashes);
        for number in documents.numbers() {
            let node = self.one::<Node>()?;
            if node != NO_NODE {
                let exist = vector.view.is_in_use(node) && !documents.id(number).is_empty();
                self.require(exist, "a document or its node is missing")?;
                vector.join(number, node);
            }
        }
        self.connect(&mut vector)?;
        vector.view.graph.set_entry(entry);
        vector.ensure_entry();
        Ok(vector)
    }

    fn codec(&mut self, space: Space) -> Result<Codec> {
        let encoding = match self.one::<u8>()? {
            FLOATS => Encoding::Floats,
            SCALAR => Encoding::Scalar { centre: self.many(space.dim)? },
            PRODUCT => {
                let (error, samples) = (self.one()?, self.one::<u32>()? as usize);
                let centroids = self.many(space.dim.div_ceil(SUBSPACE))?;
                Encoding::Product(Codebooks::new(centroids, error, samples))
            }
            _ => return Err(self.damage("unknown kind of codes")),
        };
        Ok(Codec { space, encoding })
    }

    fn nodes(
        &mut self,
        end: Node,
        graph: &Graph,
        codes: &mut Codes,
        owners: &mut Paged<DocNumber>,
        hashes: &mut Paged<u64>,
    ) -> Result<()> {
        for node in 1..end {
            let in_use = self.one::<u8>()? != 0;
            *owners.edit(node) = if in_use { DEAD } else { NO_DOCUMENT };
            if in_use {
                *hashes.edit(node) = self.one()?;
                codes.set(node, self.take(codes.codec.code_bytes())?);
                for layer in 0..=graph.level(node) {
                    let links = self.list(size_of::<Node>())?.as_chunks().0;
                    self.require(links.len() <= graph.width(layer), "a node has too many links")?;
                    // It would end the row, and hide the links after it from being checked.
                    let has_gap = links.contains(&NO_NODE.to_le_bytes());
                    self.require(!has_gap, "a link leads nowhere")?;
                    graph.write(node, layer, links.iter().map(|to| Node::from_le_bytes(*to)));
                }
            }
        }
        Ok(())
    }

    /// Checks every link, counts those of live nodes, and sorts the other nodes into dead and free.
    fn connect(&self, vector: &mut VectorIndex) -> Result<()> {
        let (view, graph) = (&vector.view, &vector.view.graph);
        for node in 1..view.owners.end() {
            if !view.is_in_use(node) {
                vector.free.push(node);
                continue;
            }
            for layer in 0..=graph.level(node) {
                let exists = |to| view.is_in_use(to) && (layer == 0 || graph.level(to) >= layer);
                self.require(graph.links(node, layer).all(exists), "a link leads nowhere")?;
            }
            if view.is_live(node) { graph.own_links(node) } else { vector.dead.push(node) }
        }
        Ok(())
    }

    fn take(&mut self, count: usize) -> Result<&'a [u8]> {
        let bytes = self.bytes[self.offset..].get(..count);
        let bytes = bytes.ok_or_else(|| self.damage("it is cut short"))?;
        self.offset += count;
        Ok(bytes)
    }

    fn one<T: Pod>(&mut self) -> Result<T> {
        self.take(size_of::<T>()).map(bytemuck::pod_read_unaligned)
    }

    fn many<T: Pod>(&mut self, count: usize) -> Result<Vec<T>> {
        self.take(count * size_of::<T>()).map(bytemuck::pod_collect_to_vec)
    }

    /// A 16-bit count, and then that many items.
    fn list(&mut self, item_bytes: usize) -> Result<&'a [u8]> {
        let count = self.one::<u16>()?;
        self.take(usize::from(count) * item_bytes)
    }

    /// The end of a run of numbers from 1. Each takes a byte or more, which bounds what is allocated.
    fn end(&mut self) -> Result<u32> {
        let end = self.one::<u32>()?;
        let fits = end > 0 && end as usize - 1 <= self.bytes.len() - self.offset;
        self.require(fits, "a count is out of range").map(|()| end)
    }

    fn require(&self, holds: bool, otherwise: &str) -> Result<()> {
        if holds { Ok(()) } else { Err(self.damage(otherwise)) }
    }

    fn damage(&self, what: &str) -> Error {
        Error::corruption(self.path, Some(self.offset as u64), what)
    }
}
