//! A loop device with direct I/O, over an image or a simulated disk.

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
    file: PathBuf,
    _own_image: Option<NamedTempFile>,
}

impl LoopDevice {
    pub fn create(dir: &Path, size_bytes: u64) -> Result<Self> {
        let image = sparse_image(dir, size_bytes)?;
        let mut device = Self::over(image.path())?;
        device._own_image = Some(image);
        Ok(device)
    }

    pub fn over(file: &Path) -> Result<Self> {
        let mut losetup = Command::new("losetup");
        losetup.args(["--find", "--show", "--direct-io=on"]);
        Ok(Self {
            path: run(losetup.arg(file))?.trim().into(),
            file: file.to_owned(),
            _own_image: None,
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Gives each file system the same start, whatever the one before it wrote or discarded:
    /// an image whose every page exists.
    pub fn erase(&self) -> Result<()> {
        let mut image = File::options().write(true).open(&self.file)?;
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
