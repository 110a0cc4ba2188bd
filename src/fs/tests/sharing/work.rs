//! The programs that the tests run. Each makes one call at a time, for ever.

use fastrand::Rng;

use super::tally::Tally;
use crate::backend::*;
use crate::fs::{FileSystem, Inode, OpenFile};
use crate::runtime::{MICROSECOND, Nanos};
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
    /// A write of 4 KiB, and a sync.
    Commit,
}

pub fn new_file() -> NewInode {
    NewInode::new(Kind::File, 0o644, Owner::default())
}

/// The names in a directory are numbers.
pub fn name(number: u64) -> Vec<u8> {
    number.to_string().into_bytes()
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
                Work::Commit => self.step(PAGE, self.commit(file, round)).await?,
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
}
