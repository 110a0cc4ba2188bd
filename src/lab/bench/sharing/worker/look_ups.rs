//! Work on names alone: one look at each of many files, and opens deep in a tree.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::Result;
use nix::sys::stat::{Mode, SFlag, mknod};

use super::meter::Meter;
use crate::lab::bench::process::check_interrupt;
use crate::lab::bench::sharing::work::LookUp;

const FILES_PER_DIRECTORY: u32 = 1000;
/// A file system that is waiting for one maker of files can serve another.
const MAKERS: u32 = 4;
/// Each file has this attribute, so that `listxattr` has something to find.
const XATTR: (&str, &[u8]) = ("user.label", &[b'x'; 200]);

fn directory(root: &Path, file: u32) -> PathBuf {
    root.join((file / FILES_PER_DIRECTORY).to_string())
}

fn file_name(file: u32) -> String {
    format!("file-{file:08}")
}

fn create_empty(path: &Path) -> Result<()> {
    check_interrupt()?;
    let mode = Mode::from_bits_truncate(0o644);
    Ok(mknod(path, SFlag::S_IFREG, mode, 0)?)
}

pub fn create_many(root: &Path, files: u32) -> Result<()> {
    let make_part = |maker| {
        for file in (0..files).filter(|file| file / FILES_PER_DIRECTORY % MAKERS == maker) {
            let dir = directory(root, file);
            if file % FILES_PER_DIRECTORY == 0 {
                fs::create_dir_all(&dir)?;
            }
            let path = dir.join(file_name(file));
            create_empty(&path)?;
            xattr::set(path, XATTR.0, XATTR.1)?;
        }
        Ok(())
    };
    std::thread::scope(|scope| {
        let start = |maker| scope.spawn(move || make_part(maker));
        let makers: Vec<_> = (0..MAKERS).map(start).collect();
        (makers.into_iter()).try_for_each(|maker| maker.join().expect("a maker does not panic"))
    })
}

/// Looks at each of `files` once, and so never at one that the kernel has in its cache.
pub fn look_at_each(call: LookUp, root: &Path, files: &[u32], meter: &mut Meter) -> Result<()> {
    for &file in files {
        if meter.is_over() {
            break;
        }
        let path = directory(root, file).join(file_name(file));
        meter.time(|| {
            Ok(match call {
                LookUp::Stat => fs::metadata(path).map(drop),
                LookUp::Open => File::open(path).map(drop),
                LookUp::ListXattr => xattr::list(path).map(drop),
            }?)
        })?;
    }
    Ok(())
}

fn bottom(root: &Path, depth: usize) -> PathBuf {
    root.join("d/".repeat(depth))
}

pub fn create_deep(root: &Path, depth: usize) -> Result<()> {
    let bottom = bottom(root, depth);
    fs::create_dir_all(&bottom)?;
    (0..FILES_PER_DIRECTORY).try_for_each(|file| create_empty(&bottom.join(file_name(file))))
}

pub fn open_deep(root: &Path, depth: usize, meter: &mut Meter) -> Result<()> {
    // From there an open costs the caller one step, however many it costs the file system.
    std::env::set_current_dir(bottom(root, depth))?;
    let mut files = (0..FILES_PER_DIRECTORY).cycle();
    while let Some(file) = files.next().filter(|_| !meter.is_over()) {
        meter.time(|| Ok(File::open(file_name(file)).map(drop)?))?;
    }
    Ok(())
}
