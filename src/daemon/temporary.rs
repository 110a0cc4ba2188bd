//! Where the daemon can keep a temporary file.

use std::fs::File;
use std::path::{Path, PathBuf};

use super::mount_table;

/// In the order in which they are tried.
pub struct TemporaryDirectories(Vec<PathBuf>);

impl TemporaryDirectories {
    /// Call it before mounting, since the daemon must not look into its own mount.
    pub fn find() -> Self {
        let usual = ["/var/tmp", "/tmp", "/dev/shm"].map(PathBuf::from);
        let all = std::env::var_os("TMPDIR").map(PathBuf::from).into_iter();
        let real = all.chain(usual).filter_map(|path| path.canonicalize().ok());
        Self(real.collect())
    }

    /// The file has no name.
    pub fn make_file(&self) -> Option<File> {
        // The daemon's own mount, or a file system over it, may have been put there since.
        let mounts = mount_table::rows().unwrap_or_default();
        let is_on_fuse = |directory: &Path| {
            let above = mounts
                .iter()
                .filter(|it| directory.starts_with(&it.directory));
            let nearest = above.max_by_key(|it| it.directory.as_os_str().len());
            nearest.is_some_and(|it| it.kind.starts_with("fuse"))
        };
        let mut usable = self.0.iter().filter(|it| !is_on_fuse(it));
        usable.find_map(|directory| tempfile::tempfile_in(directory).ok())
    }
}
