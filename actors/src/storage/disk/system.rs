//! The operating system's file system.

use std::fs::{self, OpenOptions};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::Path;

use bytes::Bytes;

use super::{File, FileSystem, Lock, SyncPoint, mounts};

#[derive(Debug)]
pub(in crate::storage) struct SystemDisk;

impl FileSystem for SystemDisk {
    fn create(&self, path: &Path) -> io::Result<Box<dyn File>> {
        // Truncating instead would reach through a hard link, or under a mapping.
        _ = fs::remove_file(path);
        Ok(Box::new(fs::File::create_new(path)?))
    }

    fn reuse(&self, path: &Path) -> io::Result<(Box<dyn File>, u64)> {
        let file = OpenOptions::new().write(true).open(path)?;
        let length = file.metadata()?.len();
        Ok((Box::new(file), length))
    }

    #[expect(unsafe_code, reason = "tables and saved indexes are read through mmap")]
    fn map(&self, path: &Path) -> io::Result<Bytes> {
        let file = fs::File::open(path)?;
        // SAFETY: a node never writes or truncates a file that it has mapped, and the
        // directory's lock keeps other nodes out.
        Ok(Bytes::from_owner(unsafe { memmap2::Mmap::map(&file)? }))
    }

    fn read(&self, path: &Path, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let (mut file, mut bytes) = (fs::File::open(path)?, Vec::with_capacity(length));
        file.seek(SeekFrom::Start(offset))?;
        file.take(length as u64).read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    fn is_ephemeral(&self, path: &Path) -> bool {
        mounts::is_private_tmp(path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn link(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::hard_link(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        fs::read_dir(dir)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into())).collect()
    }

    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        fs::create_dir(dir)
    }

    fn sync_dir(&self, dir: &Path, _: SyncPoint) -> io::Result<()> {
        fs::File::open(dir)?.sync_all()
    }

    fn lock(&self, path: &Path) -> io::Result<Lock> {
        let file = OpenOptions::new().create(true).append(true).open(path)?;
        file.try_lock()?;
        Ok(Box::new(file))
    }
}

impl File for fs::File {
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn sync(&mut self, _: SyncPoint) -> io::Result<()> {
        self.sync_data()
    }
}
