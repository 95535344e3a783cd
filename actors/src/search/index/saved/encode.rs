//! Writes a view in the saved format.

use std::io::{self, BufWriter, Write};

use super::{FLOATS, FORMAT, MAGIC, PRODUCT, SCALAR};
use crate::search::CollectionId;
use crate::search::hnsw::{NO_NODE, Node};
use crate::search::index::{VectorView, View};
use crate::search::quantization::Encoding;

struct Checksummed<W>(W, crc32fast::Hasher);

impl<W: Write> Write for Checksummed<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.0.write(bytes)?;
        self.1.update(&bytes[..written]);
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

pub(super) fn encode(view: &View, collection: CollectionId, file: impl Write) -> io::Result<()> {
    let mut out = BufWriter::with_capacity(1 << 20, Checksummed(file, crc32fast::Hasher::new()));
    out.write_all(MAGIC)?;
    out.write_all(&FORMAT.to_le_bytes())?;
    out.write_all(&collection.0.to_le_bytes())?;
    out.write_all(&view.numbers().end.to_le_bytes())?;
    view.numbers().try_for_each(|number| list(&mut out, &view.id(number)))?;
    out.write_all(&(view.vectors.len() as u32).to_le_bytes())?;
    for (name, vector) in &view.vectors {
        list(&mut out, name.as_bytes())?;
        list(&mut out, &serde_json::to_vec(&vector.spec)?)?;
        encoding(&mut out, &vector.codes.codec.encoding)?;
        nodes(&mut out, vector)?;
        for number in view.numbers() {
            out.write_all(&vector.node(number).unwrap_or(NO_NODE).to_le_bytes())?;
        }
    }
    let Checksummed(mut file, checksum) = out.into_inner()?;
    file.write_all(&checksum.finalize().to_le_bytes())
}

fn encoding(out: &mut impl Write, encoding: &Encoding) -> io::Result<()> {
    match encoding {
        Encoding::Floats => out.write_all(&[FLOATS]),
        Encoding::Scalar { centre } => {
            out.write_all(&[SCALAR])?;
            out.write_all(bytemuck::cast_slice(centre))
        }
        Encoding::Product(books) => {
            out.write_all(&[PRODUCT])?;
            out.write_all(&books.error.to_le_bytes())?;
            out.write_all(&(books.samples as u32).to_le_bytes())?;
            out.write_all(bytemuck::cast_slice(books.centroids()))
        }
    }
}

/// The graph goes on changing meanwhile, so links to nodes that the view lacks are left out.
fn nodes(out: &mut impl Write, vector: &VectorView) -> io::Result<()> {
    let VectorView { graph, codes, owners, hashes, .. } = vector;
    out.write_all(&owners.end().to_le_bytes())?;
    out.write_all(&graph.entry().to_le_bytes())?;
    let mut links: Vec<Node> = Vec::new();
    for node in 1..owners.end() {
        out.write_all(&[u8::from(vector.is_in_use(node))])?;
        if vector.is_in_use(node) {
            out.write_all(&hashes.get(node).to_le_bytes())?;
            out.write_all(codes.get(node))?;
            for layer in 0..=graph.level(node) {
                links.clear();
                links.extend(graph.links(node, layer).filter(|&to| vector.is_in_use(to)));
                list(out, &links)?;
            }
        }
    }
    Ok(())
}

/// A 16-bit count, and then the items.
fn list<T: bytemuck::Pod>(out: &mut impl Write, items: &[T]) -> io::Result<()> {
    out.write_all(&u16::try_from(items.len()).map_err(io::Error::other)?.to_le_bytes())?;
    out.write_all(bytemuck::cast_slice(items))
}
