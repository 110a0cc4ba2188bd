//! The programs that the tests run. Each makes one call at a time, for ever.

use fastrand::Rng;

use super::tally::Tally;
use crate::backend::*;
use crate::fs::{FileSystem, Inode, OpenFile};
use crate::runtime::{MICROSECOND, MILLISECOND, Nanos};
use crate::store::Payload;
use crate::throttle::Pass;

pub const PAGE: u64 = 4096;
pub const BULK_CALL_BYTES: u64 = 512 << 10;
/// Where a writer starts again at the beginning of its file.
pub const LARGE_FILE_BYTES: u64 = 128 << 20;
pub static ZEROS: [u8; 1 << 20] = [0; 1 << 20];

/// What a process does with the file or directory that it is given.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Work {
    /// Sequential reads of 512 KiB.
    Read,
    /// Sequential writes of 512 KiB, over and over the same 128 MiB.
    Write,
    /// Writes of 512 KiB at the end of the file.
    Append,
    /// Random calls of 512 KiB, 68% of them reads.
    Mixed,
    /// Random reads of 4 KiB.
    LoneRead,
    /// Random writes of 4 KiB.
    RandomWrite,
    /// A write of 4 KiB, and a sync.
    Commit,
    /// A database's client: it may read or write a page of the file, and then commits to a log.
    Transact,
    /// As `dd conv=fsync`: empties the file, writes 64 MiB, and syncs.
    Dump,
    /// As `tar -c`: reads the file, and writes what it reads to another.
    Pack,
    /// As `tar -x` and `rm -rf`: makes a tree of small files that outgrows the cache, and removes it.
    Unpack,
    /// Looks up random names in the archive.
    Stat,
    /// As `Stat`, and lists each file's xattrs.
    ListXattrs,
}

pub fn new_file() -> NewInode {
    NewInode::new(Kind::File, 0o644, Owner::default())
}

pub fn new_directory() -> NewInode {
    NewInode::new(Kind::Directory, 0o755, Owner::default())
}

/// The names in a directory are numbers.
pub fn name(number: u64) -> Vec<u8> {
    number.to_string().into_bytes()
}

pub fn resize(size: u64) -> Changes {
    Changes {
        size: Some(size),
        ..Changes::default()
    }
}

pub struct Process {
    pub fs: FileSystem,
    pub pass: Pass,
    pub root: Inode,
    pub tally: Tally,
}

impl Process {
    pub async fn run(self, work: Work, inode: Inode) -> Result<()> {
        let rng = &mut Rng::with_seed(self.fs.store().runtime().random());
        let file = &OpenFile::new(inode.clone());
        let size = inode.metadata().size;
        let second_file = match work {
            Work::Transact | Work::Pack => {
                self.fs
                    .create_unnamed(&self.pass, &self.root, &new_file())
                    .await?
            }
            _ => inode.clone(),
        };
        let output = &OpenFile::new(second_file);
        for round in 0.. {
            let next = |len: u64, end: u64| round * len % end;
            let mut random = |len: u64| rng.u64(..size / len) * len;
            const BULK: u64 = BULK_CALL_BYTES;
            match work {
                Work::Read => {
                    self.step(BULK, self.read(file, next(BULK, size), BULK))
                        .await?
                }
                Work::Write => {
                    self.step(BULK, self.write(file, next(BULK, LARGE_FILE_BYTES), BULK))
                        .await?;
                }
                Work::Append => {
                    self.step(BULK, self.write(file, round * BULK, BULK))
                        .await?
                }
                Work::Mixed => {
                    let offset = random(BULK);
                    match rng.u8(..100) {
                        ..68 => self.step(BULK, self.read(file, offset, BULK)).await?,
                        _ => self.step(BULK, self.write(file, offset, BULK)).await?,
                    }
                }
                Work::LoneRead => self.step(PAGE, self.read(file, random(PAGE), PAGE)).await?,
                Work::RandomWrite => {
                    self.step(PAGE, self.write(file, random(PAGE), PAGE))
                        .await?
                }
                Work::Commit => self.step(PAGE, self.commit(file, round)).await?,
                Work::Transact => {
                    let offset = random(2 * PAGE);
                    self.step(PAGE, self.transact(file, offset, output, round, rng))
                        .await?;
                }
                Work::Dump => self.dump(file).await?,
                Work::Pack => {
                    self.read(file, next(BULK, size), BULK).await?;
                    self.step(BULK, self.write(output, next(BULK, LARGE_FILE_BYTES), BULK))
                        .await?;
                }
                Work::Unpack => self.unpack_and_remove(&inode, rng).await?,
                Work::Stat | Work::ListXattrs => {
                    let number = rng.u64(..inode.status().attributes.entries);
                    self.step(0, self.inspect(&inode, number, work)).await?;
                }
            }
        }
        Ok(())
    }

    /// Counts `calls` as one step that moves `bytes`.
    pub async fn step<T>(&self, bytes: u64, calls: impl Eventually<T>) -> Result<T> {
        let runtime = self.fs.store().runtime();
        let began = runtime.now();
        self.tally.begin(began);
        let result = calls.await;
        self.tally.end(began, runtime.now(), bytes);
        result
    }

    /// Makes a call that carries `bytes`, in the time that the kernel would add.
    pub async fn call<T>(&self, bytes: u64, call: impl Eventually<T>) -> Result<T> {
        let result = call.await;
        self.pause(100 * MICROSECOND + bytes * 3 / 2).await;
        result
    }

    pub async fn pause(&self, span: Nanos) {
        self.fs.store().runtime().sleep(span).await;
    }

    pub async fn read(&self, file: &OpenFile, offset: u64, len: u64) -> Result<()> {
        let read = self.fs.read(&self.pass, file, offset, len as usize);
        self.call(len, read).await.map(drop)
    }

    pub async fn write(&self, file: &OpenFile, offset: u64, len: u64) -> Result<()> {
        let payload = Payload::new(offset, &ZEROS[..len as usize]);
        self.call(len, self.fs.write(&self.pass, file, payload))
            .await
    }

    pub async fn sync(&self, file: &OpenFile) -> Result<()> {
        self.call(0, self.fs.sync_file(&self.pass, file)).await
    }

    async fn commit(&self, log: &OpenFile, round: u64) -> Result<()> {
        self.write(log, round * PAGE % LARGE_FILE_BYTES, PAGE)
            .await?;
        self.sync(log).await
    }

    async fn transact(
        &self,
        table: &OpenFile,
        offset: u64,
        log: &OpenFile,
        round: u64,
        rng: &mut Rng,
    ) -> Result<()> {
        self.pause(rng.u64(MILLISECOND / 2..2 * MILLISECOND)).await;
        match rng.u8(..10) {
            0 => self.read(table, offset, 2 * PAGE).await?,
            1 | 2 => self.write(table, offset, 2 * PAGE).await?,
            _ => {}
        }
        self.commit(log, round).await
    }

    async fn dump(&self, file: &OpenFile) -> Result<()> {
        self.call(0, self.fs.change(&self.pass, file.inode(), &resize(0)))
            .await?;
        for mebibyte in 0..64 {
            self.step(1 << 20, self.write(file, mebibyte << 20, 1 << 20))
                .await?;
        }
        self.sync(file).await
    }

    async fn unpack_and_remove(&self, top: &Inode, rng: &mut Rng) -> Result<()> {
        let (fs, pass) = (&self.fs, &self.pass);
        let (directories, files) = (|| (0..150).map(name), || (0..50).map(name));
        for directory in directories() {
            let directory = self
                .call(0, fs.create(pass, top, &directory, &new_directory()))
                .await?;
            for file in files() {
                let file = self
                    .call(0, fs.create(pass, &directory, &file, &new_file()))
                    .await?;
                let most = if rng.u8(..10) == 0 { 200_000 } else { 16_000 };
                let len = rng.u64(1..most);
                self.step(len, self.write(&OpenFile::new(file), 0, len))
                    .await?;
            }
        }
        for directory_name in directories() {
            let directory = self.call(0, fs.lookup(pass, top, &directory_name)).await?;
            for file in files() {
                self.call(0, fs.unlink(pass, &directory, &file)).await?;
            }
            self.call(0, fs.remove_directory(pass, top, &directory_name))
                .await?;
        }
        Ok(())
    }

    async fn inspect(&self, archive: &Inode, number: u64, work: Work) -> Result<()> {
        let file = self
            .call(0, self.fs.lookup(&self.pass, archive, &name(number)))
            .await?;
        if work == Work::ListXattrs {
            self.call(0, self.fs.xattr_names(&self.pass, &file)).await?;
        }
        Ok(())
    }
}
