//! A worker's file, which it goes through pass by pass.

use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use anyhow::Result;
use memmap2::{MmapMut, MmapOptions};
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use nix::unistd::{Whence, lseek};

use super::meter::Meter;
use super::stacked::LoopOverFile;
use crate::device::BLOCK_BYTES;
use crate::lab::bench::sharing::work::{CallPattern, FileCall, IoMethod};

pub fn drop_page_cache(file: &File) -> nix::Result<()> {
    posix_fadvise(file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)
}

pub fn call_on(call: FileCall, path: &Path, meter: &mut Meter) -> Result<()> {
    match call {
        FileCall::Delete => meter.time(|| Ok(std::fs::remove_file(path)?)),
        FileCall::WillNeed => prefetch(&File::open(path)?, meter),
        FileCall::SeekHole => {
            let file = File::open(path)?;
            while !meter.is_over() {
                meter.time(|| Ok(lseek(&file, 0, Whence::SeekHole).map(drop)?))?;
            }
            Ok(())
        }
    }
}

/// Asks for block after block, so that each is a request of its own to the file system.
fn prefetch(file: &File, meter: &mut Meter) -> Result<()> {
    let mut offsets = (0..file.metadata()?.len()).step_by(BLOCK_BYTES).cycle();
    while let Some(offset) = offsets.next().filter(|_| !meter.is_over()) {
        if offset == 0 {
            drop_page_cache(file)?;
        }
        let advice = PosixFadviseAdvice::POSIX_FADV_WILLNEED;
        meter.time(|| Ok(posix_fadvise(file, offset as _, BLOCK_BYTES as _, advice)?))?;
    }
    Ok(())
}

pub struct DataFile {
    file: File,
    /// Where `file` is a loop device, the file that has the page cache.
    backing: Option<File>,
    work: CallPattern,
    mapping: Option<MmapMut>,
    /// What is left of this pass, the next call last.
    offsets: Vec<u64>,
}

impl DataFile {
    pub fn open(name: &str, work: &CallPattern) -> Result<Self> {
        let mut options = File::options();
        options.read(true);
        options.write(work.read_percent < 100 || work.access == IoMethod::Mapped);
        if work.access == IoMethod::Direct {
            options.custom_flags(libc::O_DIRECT);
        }
        Ok(Self::new(options.open(name)?, None, work))
    }

    pub fn through(LoopOverFile { device, file }: LoopOverFile, work: &CallPattern) -> Self {
        Self::new(device, Some(file), work)
    }

    fn new(file: File, backing: Option<File>, work: &CallPattern) -> Self {
        Self {
            file,
            backing,
            work: *work,
            mapping: None,
            offsets: Vec::new(),
        }
    }

    pub fn next_offset(&mut self, rng: &mut fastrand::Rng) -> Result<u64> {
        if self.offsets.is_empty() {
            self.start_pass(rng)?;
        }
        Ok(self.offsets.pop().expect("a file holds at least one call"))
    }

    fn start_pass(&mut self, rng: &mut fastrand::Rng) -> Result<()> {
        // The kernel keeps pages that are mapped or dirty.
        if let Some(mapping) = self.mapping.take() {
            mapping.flush()?;
        }
        drop_page_cache(self.backing.as_ref().unwrap_or(&self.file))?;
        if self.work.access == IoMethod::Mapped {
            // SAFETY: the file is this process's own, so nothing else changes or shortens it.
            self.mapping = Some(unsafe { MmapOptions::new().map_mut(&self.file)? });
        }
        let calls = self.work.file_bytes / self.work.call_bytes;
        self.offsets
            .extend((0..calls).rev().map(|call| call * self.work.call_bytes));
        if self.work.is_random {
            rng.shuffle(&mut self.offsets);
        }
        Ok(())
    }

    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        match &self.mapping {
            Some(mapping) => buffer.copy_from_slice(&mapping[offset as usize..][..buffer.len()]),
            None => self.file.read_exact_at(buffer, offset)?,
        }
        std::hint::black_box(buffer);
        Ok(())
    }

    pub fn write(&mut self, offset: u64, data: &[u8]) -> Result<()> {
        match &mut self.mapping {
            Some(mapping) => mapping[offset as usize..][..data.len()].copy_from_slice(data),
            None => self.file.write_all_at(data, offset)?,
        }
        if self.work.commits {
            self.file.sync_data()?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_random_pass_touches_each_part_once() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let work = CallPattern {
            file_bytes: 64 * CallPattern::SEEK.call_bytes,
            ..CallPattern::SEEK
        };
        let mut file = DataFile::open(file.path().to_str().unwrap(), &work).unwrap();
        let mut rng = fastrand::Rng::with_seed(1);
        for _pass in 0..2 {
            let mut offsets: Vec<_> = (0..64)
                .map(|_| file.next_offset(&mut rng).unwrap())
                .collect();
            assert!(!offsets.is_sorted());
            offsets.sort_unstable();
            assert!(offsets.into_iter().eq((0..64).map(|call| call * 4096)));
        }
    }
}
