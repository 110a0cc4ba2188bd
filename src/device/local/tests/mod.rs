mod opening;
mod queues;
mod sandbox;

use std::time::Duration;

use tempfile::TempDir;

use crate::device::{Access, OpenOptions, create_image};

const SIZE: u64 = 16 << 20;

fn impatient(access: Access) -> OpenOptions {
    OpenOptions {
        access,
        busy_grace: Duration::ZERO,
        ..OpenOptions::default()
    }
}

fn new_image() -> (TempDir, String) {
    let directory = TempDir::new().unwrap();
    let path = format!("{}/disk.img", directory.path().display());
    assert!(create_image(&path, SIZE).unwrap());
    (directory, path)
}
