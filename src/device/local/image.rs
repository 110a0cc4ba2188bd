//! Makes image files.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use crate::device::Error;

pub fn create_image(path: &str, size_bytes: u64) -> Result<bool, Error> {
    let parent = Path::new(path)
        .parent()
        .filter(|parent| *parent != Path::new(""));
    let directory = parent.unwrap_or(Path::new("."));
    if fs::symlink_metadata(path).is_ok() {
        return Ok(false);
    }
    // A misspelt disk must not become a file in memory that the next boot forgets.
    if fs::canonicalize(directory)
        .is_ok_and(|at| at.starts_with("/dev") && !at.starts_with("/dev/shm"))
    {
        let remedy = "check the device's name, or put the image outside /dev";
        return Err(Error::unusable(path, "there is no such device", remedy));
    }
    // Whoever can read the image can read every file in it.
    let image = match File::options()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(path)
    {
        Ok(image) => image,
        Err(error) if error.kind() == ErrorKind::AlreadyExists => return Ok(false),
        Err(error) if error.kind() == ErrorKind::NotFound => {
            let cause = format!("the directory {} does not exist", directory.display());
            return Err(Error::unusable(path, cause, "create it first"));
        }
        Err(error) => return Err(Error::of_path(path, error)),
    };
    let made = image.set_len(size_bytes).and_then(|()| image.sync_all());
    // Syncing files in the volume is in vain unless the image's own name is durable.
    let made = made.and_then(|()| File::open(directory)?.sync_all());
    made.map(|()| true).map_err(|error| {
        let _ = fs::remove_file(path);
        Error::of_path(path, error)
    })
}
