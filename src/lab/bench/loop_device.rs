//! A loop device with direct I/O, over an image whose every page exists.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use tempfile::NamedTempFile;

use super::MIB;
use super::process::{check_interrupt, run};
use super::rig::sparse_image;

pub struct LoopDevice {
    path: PathBuf,
    image: NamedTempFile,
}

impl LoopDevice {
    pub fn create(dir: &Path, size_bytes: u64) -> Result<Self> {
        let image = sparse_image(dir, size_bytes)?;
        let mut losetup = Command::new("losetup");
        losetup.args(["--find", "--show", "--direct-io=on"]);
        let path = run(losetup.arg(image.path()))?.trim().into();
        Ok(Self { path, image })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Gives each file system the same start, whatever the one before it wrote or discarded.
    pub fn erase(&self) -> Result<()> {
        let mut image = File::options().write(true).open(&self.image)?;
        let zeros = vec![0; MIB as usize];
        for _ in 0..image.metadata()?.len() / MIB {
            check_interrupt()?;
            (image.write_all(&zeros)).context("cannot fill the image; choose another --images")?;
        }
        Ok(image.sync_all()?)
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        let _ = Command::new("losetup")
            .arg("--detach")
            .arg(&self.path)
            .status();
    }
}
