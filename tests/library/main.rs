//! The library as a program uses it, on image files and real threads.

mod files;
mod policies;
mod volumes;

use std::path::PathBuf;

use qosfs::{Options, Volume};
use tempfile::TempDir;

struct Image {
    path: PathBuf,
    _directory: TempDir,
}

impl Image {
    fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("disk.img");
        Volume::create_image(&path, 32 << 20).unwrap();
        Self {
            path,
            _directory: directory,
        }
    }

    fn open(&self) -> Volume {
        self.open_with(&Options::default())
    }

    fn open_with(&self, options: &Options) -> Volume {
        Volume::open([&self.path], options).unwrap()
    }
}

fn kind_of<T>(result: std::io::Result<T>) -> Option<std::io::ErrorKind> {
    result.err().map(|error| error.kind())
}
