//! Mounts over an existing directory. What they share with a volume's mount is tested with that.

mod coherence;
mod commands;
mod durability;
mod files;
mod locks;
mod safety;
mod sharing;

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::Path;

use crate::harness::*;

const ALICE: u32 = 60_100;
const BOB: u32 = 60_101;

/// The kernel keeps what it has seen for longer than any test, so only the daemon can notice a change.
fn mount_trusting(volume: &Volume) -> Mount<'_> {
    volume.mount_with(|daemon| _ = daemon.args(["-o", "recheck=1h"]))
}

fn set_mode(path: impl AsRef<Path>, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

fn open_for_both(path: impl AsRef<Path>) -> File {
    File::options().read(true).write(true).open(path).unwrap()
}

fn names_in(directory: impl AsRef<Path>) -> Vec<String> {
    let entries = fs::read_dir(directory).unwrap().map(Result::unwrap);
    let mut names: Vec<_> = entries
        .map(|it| it.file_name().into_string().unwrap())
        .collect();
    names.sort();
    names
}

#[track_caller]
fn errno_of<T: std::fmt::Debug>(outcome: std::io::Result<T>) -> i32 {
    outcome.unwrap_err().raw_os_error().unwrap()
}

fn descriptors_of(mount: &Mount) -> usize {
    names_in(format!("/proc/{}/fd", mount.pid())).len()
}
