//! Open files.

use std::io;
use std::path::Path;

use super::Volume;
use super::attributes::{Metadata, metadata_of};
use crate::backend::{self, Allocation, Backend, Changes, Kind, NewInode, Owner};
use crate::fs::{self, Inode, OpenFile};
use crate::store::Payload;
use crate::throttle::Pass;

/// Longer calls go in pieces, as through a mount, so that limits and the cache's bound hold.
const PIECE_BYTES: usize = 1 << 20;

/// An open file. It has no position, so threads can share it.
pub struct File<'volume> {
    volume: &'volume Volume,
    open: OpenFile,
}

impl Volume {
    /// Opens a file that exists, for reading and writing.
    pub fn open_file(&self, pass: &Pass, path: impl AsRef<Path>) -> io::Result<File<'_>> {
        self.with_inode(pass, path.as_ref(), async |inode| {
            fs::require_file(inode)?;
            Ok(self.file(inode.clone()))
        })
    }

    /// Makes an empty file, with the permissions 0644. It fails if the name exists.
    pub fn create_file(&self, pass: &Pass, path: impl AsRef<Path>) -> io::Result<File<'_>> {
        self.run(pass, async {
            let (directory, name) = self.resolve_parent(pass, path.as_ref(), false).await?;
            Ok(self.file(self.fs.create(pass, &directory, name, &new_file()).await?))
        })
    }

    /// Makes a file without a name, as `O_TMPFILE` does, that inherits from `directory`. Unless
    /// [`File::link`] names it, it is gone after it is dropped, or after a crash.
    pub fn create_unnamed(&self, pass: &Pass, directory: impl AsRef<Path>) -> io::Result<File<'_>> {
        self.with_inode(pass, directory.as_ref(), async |directory| {
            Ok(self.file(self.fs.create_unnamed(pass, directory, &new_file()).await?))
        })
    }

    fn file(&self, inode: Inode) -> File<'_> {
        File {
            volume: self,
            open: OpenFile::new(inode),
        }
    }
}

fn new_file() -> NewInode {
    NewInode::new(Kind::File, 0o644, Owner::current())
}

impl File<'_> {
    /// Fills `buffer` from `offset` on, and says how many bytes that took. They are fewer only at
    /// the end of the file.
    pub fn read_at(&self, pass: &Pass, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.volume.run(pass, async {
            let mut done = 0;
            for piece in buffer.chunks_mut(PIECE_BYTES) {
                let data = self
                    .volume
                    .fs
                    .read(pass, &self.open, offset + done as u64, piece.len())
                    .await?;
                piece[..data.len()].copy_from_slice(&data);
                done += data.len();
                if data.len() < piece.len() {
                    break;
                }
            }
            Ok(done)
        })
    }

    /// Writes all of `data` to the cache, from where it reaches the device within seconds.
    /// After an error, a leading part of it may have been written.
    pub fn write_at(&self, pass: &Pass, data: &[u8], offset: u64) -> io::Result<()> {
        self.volume.run(pass, self.write_pieces(pass, data, offset))
    }

    /// Writes `data` at the end, never mixed with another append, and says at which offset.
    pub fn append(&self, pass: &Pass, data: &[u8]) -> io::Result<u64> {
        self.volume.run(pass, async {
            let _turn = self.volume.appends.lock(self.open.inode().id()).await;
            let offset = self.open.inode().status().size;
            self.write_pieces(pass, data, offset).await?;
            Ok(offset)
        })
    }

    async fn write_pieces(&self, pass: &Pass, data: &[u8], mut offset: u64) -> backend::Result<()> {
        for piece in data.chunks(PIECE_BYTES) {
            self.volume
                .fs
                .write(pass, &self.open, Payload::new(offset, piece))
                .await?;
            offset += piece.len() as u64;
        }
        Ok(())
    }

    /// Cuts the file short, or extends it with a hole.
    pub fn set_len(&self, pass: &Pass, len: u64) -> io::Result<()> {
        let changes = Changes {
            size: Some(len),
            ..Changes::default()
        };
        self.volume.run(
            pass,
            self.volume.fs.change(pass, self.open.inode(), &changes),
        )
    }

    /// Reserves, zeroes or frees `len` bytes from `offset` on, as `fallocate` does.
    pub fn allocate(&self, pass: &Pass, offset: u64, len: u64, how: Allocation) -> io::Result<()> {
        self.volume.run(
            pass,
            self.volume.fs.allocate(pass, &self.open, offset, len, how),
        )
    }

    /// Where the first data at or after `offset` is, if there is any.
    pub fn next_data(&self, pass: &Pass, offset: u64) -> io::Result<Option<u64>> {
        self.volume
            .run(pass, self.volume.fs.seek_data(pass, &self.open, offset))
    }

    /// Where the first hole at or after `offset` is. The end of the file counts as one; an
    /// `offset` from there on gives `None`.
    pub fn next_hole(&self, pass: &Pass, offset: u64) -> io::Result<Option<u64>> {
        self.volume
            .run(pass, self.volume.fs.seek_hole(pass, &self.open, offset))
    }

    /// Makes the file's contents durable, and with them every name and attribute in the volume.
    pub fn sync(&self, pass: &Pass) -> io::Result<()> {
        self.volume
            .run(pass, self.volume.fs.sync_file(pass, &self.open))
    }

    /// Gives the file one more name, or its first.
    pub fn link(&self, pass: &Pass, path: impl AsRef<Path>) -> io::Result<()> {
        self.volume.run(
            pass,
            self.volume.link(pass, self.open.inode(), path.as_ref()),
        )
    }

    /// The file's attributes. This never waits, and so takes no pass.
    pub fn metadata(&self) -> Metadata {
        metadata_of(self.open.inode())
    }
}
