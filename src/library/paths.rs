//! Following a path, as the kernel does for a mount.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::Volume;
use crate::backend::{Backend, Error, InodeId, Kind, LoadedInode, Result};
use crate::fs::Inode;
use crate::throttle::Pass;

/// As in Linux.
const MAX_SYMLINKS: usize = 40;

/// What to do with a symbolic link at the end of a path.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LastLink {
    Follow,
    Keep,
}

impl Volume {
    pub(super) async fn resolve(&self, pass: &Pass, path: &Path, last: LastLink) -> Result<Inode> {
        let root = self.fs.inode(pass, InodeId::ROOT).await?;
        let mut here = root.clone();
        let mut ahead: Vec<_> = steps_backwards(path.as_os_str().as_bytes()).collect();
        let mut symlinks = 0;
        while let Some(step) = ahead.pop() {
            let next = match &step[..] {
                _ if here.kind() != Kind::Directory => return Err(Error::NotDirectory),
                b"" | b"." => continue,
                b".." => self.fs.inode(pass, here.metadata().parent).await?,
                name => self.fs.lookup(pass, &here, name).await?,
            };
            if next.kind() != Kind::Symlink || ahead.is_empty() && last == LastLink::Keep {
                here = next;
                continue;
            }
            symlinks += 1;
            if symlinks > MAX_SYMLINKS {
                return Err(Error::Invalid("too many levels of symbolic links".into()));
            }
            let target = self.fs.read_link(pass, &next).await?;
            if target.starts_with(b"/") {
                here = root.clone();
            }
            ahead.extend(steps_backwards(&target));
        }
        Ok(here)
    }

    /// The directory that the path's last name is in, and that name. Only the path of a directory
    /// may end in a slash.
    pub(super) async fn resolve_parent<'a>(
        &self,
        pass: &Pass,
        path: &'a Path,
        is_directory: bool,
    ) -> Result<(Inode, &'a [u8])> {
        let whole = path.as_os_str().as_bytes();
        let mut bytes = whole;
        while let Some(shorter) = bytes.strip_suffix(b"/") {
            bytes = shorter;
        }
        if bytes != whole && !is_directory {
            return Err(Error::NotDirectory);
        }
        let name_start = bytes
            .iter()
            .rposition(|byte| *byte == b'/')
            .map_or(0, |slash| slash + 1);
        let (parent, name) = bytes.split_at(name_start);
        let parent = Path::new(std::ffi::OsStr::from_bytes(parent));
        Ok((self.resolve(pass, parent, LastLink::Follow).await?, name))
    }
}

fn steps_backwards(path: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    path.rsplit(|byte| *byte == b'/').map(<[u8]>::to_vec)
}
