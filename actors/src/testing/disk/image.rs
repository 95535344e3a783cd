//! What a simulated disk holds: what programs see, what is durable, and the changes between.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use rand::RngExt;
use rand::rngs::SmallRng;

/// Writes tear in pieces this small, far below any real sector, so that short frames tear too.
const PIECE_BYTES: usize = 24;

pub(super) type Inode = u64;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Node {
    Directory,
    File(Inode),
}

#[derive(Clone, Default)]
struct Contents {
    seen: Vec<u8>,
    durable: Vec<u8>,
    unsynced: Vec<(usize, Vec<u8>)>,
    handles: usize,
}

/// A change to the names of one directory, which a power cut keeps or loses as a whole.
#[derive(Clone)]
pub(super) struct Naming {
    pub(super) remove: Option<PathBuf>,
    pub(super) add: Option<(PathBuf, Node)>,
}

impl Naming {
    fn is_in(&self, dir: &Path) -> bool {
        let path = self.remove.as_ref().or(self.add.as_ref().map(|(path, _)| path));
        path.and_then(|path| path.parent()) == Some(dir)
    }

    fn apply(&self, names: &mut BTreeMap<PathBuf, Node>) {
        self.remove.iter().for_each(|path| _ = names.remove(path));
        names.extend(self.add.clone());
    }
}

#[derive(Clone, Default)]
pub(super) struct Image {
    files: BTreeMap<Inode, Contents>,
    next_inode: Inode,
    seen: BTreeMap<PathBuf, Node>,
    durable: BTreeMap<PathBuf, Node>,
    unsynced: Vec<Naming>,
}

impl Image {
    pub(super) fn node(&self, path: &Path) -> io::Result<Node> {
        let root = path.parent().is_none().then_some(Node::Directory);
        root.or(self.seen.get(path).copied()).ok_or_else(|| ErrorKind::NotFound.into())
    }

    pub(super) fn inode(&self, path: &Path) -> io::Result<Inode> {
        match self.node(path)? {
            Node::File(inode) => Ok(inode),
            Node::Directory => Err(ErrorKind::IsADirectory.into()),
        }
    }

    pub(super) fn children(&self, dir: &Path) -> impl Iterator<Item = &PathBuf> {
        self.seen.keys().filter(move |path| path.parent() == Some(dir))
    }

    pub(super) fn files(&self) -> impl Iterator<Item = (&PathBuf, &[u8])> {
        self.seen.keys().filter_map(|path| Some((path, self.bytes(self.inode(path).ok()?))))
    }

    pub(super) fn bytes(&self, inode: Inode) -> &[u8] {
        self.files.get(&inode).map_or(&[], |file| &file.seen)
    }

    pub(super) fn used_bytes(&self) -> u64 {
        inodes(self.seen.values()).into_iter().map(|inode| self.bytes(inode).len() as u64).sum()
    }

    pub(super) fn new_inode(&mut self) -> Inode {
        self.next_inode += 1;
        self.next_inode
    }

    fn file(&mut self, inode: Inode) -> &mut Contents {
        self.files.entry(inode).or_default()
    }

    pub(super) fn count_handle(&mut self, inode: Inode, change: isize) {
        let file = self.file(inode);
        file.handles = file.handles.saturating_add_signed(change);
    }

    pub(super) fn name(&mut self, naming: Naming) -> io::Result<()> {
        if let Some(parent) = naming.add.as_ref().and_then(|(path, _)| path.parent()) {
            self.node(parent)?;
        }
        naming.apply(&mut self.seen);
        self.unsynced.push(naming);
        Ok(())
    }

    pub(super) fn write(&mut self, inode: Inode, offset: usize, bytes: &[u8]) {
        let file = self.file(inode);
        overwrite(&mut file.seen, offset, bytes);
        file.unsynced.push((offset, bytes.to_vec()));
    }

    pub(super) fn flip_byte(&mut self, inode: Inode, offset: usize) {
        let Contents { seen, durable, .. } = self.file(inode);
        for byte in [seen, durable].into_iter().filter_map(|bytes| bytes.get_mut(offset)) {
            *byte ^= 0x55;
        }
    }

    /// Damage that leaves `bytes` in the file, also after a power cut.
    pub(super) fn replace(&mut self, inode: Inode, bytes: &[u8]) {
        let file = self.file(inode);
        (file.seen, file.durable, file.unsynced) = (bytes.into(), bytes.into(), Vec::new());
    }

    pub(super) fn sync(&mut self, inode: Inode) {
        let Contents { durable, unsynced, .. } = self.file(inode);
        unsynced.drain(..).for_each(|(offset, bytes)| overwrite(durable, offset, &bytes));
    }

    /// As on Linux, what a failed sync did not write is not written by a later one either.
    pub(super) fn fail_sync(&mut self, inode: Inode, rng: &mut SmallRng) {
        self.file(inode).settle(rng);
    }

    pub(super) fn sync_dir(&mut self, dir: &Path) {
        for naming in self.unsynced.extract_if(.., |naming| naming.is_in(dir)) {
            naming.apply(&mut self.durable);
        }
        let pending = self.unsynced.iter().filter_map(|naming| Some(&naming.add.as_ref()?.1));
        let named = inodes(self.seen.values().chain(self.durable.values()).chain(pending));
        self.files.retain(|inode, file| file.handles > 0 || named.contains(inode));
    }

    /// Keeps what was synced and a random part of the rest.
    pub(super) fn lose_power(&mut self, rng: &mut SmallRng) {
        let share = share(rng);
        for naming in self.unsynced.drain(..).filter(|_| rng.random_bool(share)) {
            naming.apply(&mut self.durable);
        }
        self.seen.clear();
        // Parents sort first, so whatever lay in a lost directory is lost with it.
        for (path, node) in std::mem::take(&mut self.durable) {
            if path.parent().is_some_and(|parent| self.node(parent).is_ok()) {
                self.seen.insert(path, node);
            }
        }
        self.durable.clone_from(&self.seen);
        for file in self.files.values_mut() {
            file.settle(rng);
            file.seen.clone_from(&file.durable);
        }
    }
}

impl Contents {
    fn settle(&mut self, rng: &mut SmallRng) {
        let share = share(rng);
        for (offset, bytes) in self.unsynced.drain(..) {
            let whole = rng.random_bool(0.5).then(|| rng.random_bool(share));
            for (index, piece) in bytes.chunks(PIECE_BYTES).enumerate() {
                if whole.unwrap_or_else(|| rng.random_bool(share)) {
                    overwrite(&mut self.durable, offset + index * PIECE_BYTES, piece);
                }
            }
        }
    }
}

/// How much of what was not synced survives.
fn share(rng: &mut SmallRng) -> f64 {
    [0.0, 0.5, 0.9, 1.0][rng.random_range(0..4)]
}

fn inodes<'a>(nodes: impl Iterator<Item = &'a Node>) -> BTreeSet<Inode> {
    nodes
        .filter_map(|node| if let Node::File(inode) = node { Some(*inode) } else { None })
        .collect()
}

fn overwrite(file: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    if file.len() < offset {
        file.resize(offset, 0);
    }
    let (over, beyond) = bytes.split_at(bytes.len().min(file.len() - offset));
    file[offset..offset + over.len()].copy_from_slice(over);
    file.extend_from_slice(beyond);
}
