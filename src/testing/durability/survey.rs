//! A description of all that a volume shows, which takes bounded time whatever the volume holds.

use std::collections::BTreeSet;
use std::hash::Hasher;

use twox_hash::XxHash3_64;

use crate::backend::{Backend, InodeId, Kind, LoadedInode, Metadata, Result};
use crate::fs::{FileSystem, Inode, OpenFile};
use crate::throttle::Pass;

/// A name, and the inode that it leads to.
pub struct Found {
    pub path: String,
    pub directory: Inode,
    pub name: Vec<u8>,
    pub inode: Inode,
}

impl Found {
    pub async fn remove(self, fs: &FileSystem) -> Result<()> {
        let (
            pass,
            Self {
                directory,
                name,
                inode,
                ..
            },
        ) = (&Pass::default(), &self);
        match inode.kind() {
            Kind::Directory => fs.remove_directory(pass, directory, name).await.map(drop),
            _ => fs.unlink(pass, directory, name).await.map(drop),
        }
    }
}

/// Each directory comes before its entries. What cannot be read is left out.
pub async fn walk(fs: &FileSystem) -> Vec<Found> {
    walk_below(fs, "", InodeId::ROOT).await
}

/// As [`walk`], from the directory `top`, which has `path`.
pub async fn walk_below(fs: &FileSystem, path: &str, top: InodeId) -> Vec<Found> {
    let (pass, mut found) = (&Pass::default(), Vec::new());
    let directory = fs.inode(pass, top).await;
    let mut unread = Vec::from_iter(directory.map(|it| (path.to_owned(), it)));
    let mut seen = BTreeSet::from([top]);
    while let Some((above, directory)) = unread.pop() {
        for entry in fs
            .list(pass, &directory, 0..u64::MAX, usize::MAX)
            .await
            .unwrap_or_default()
        {
            let Ok(inode) = fs.lookup(pass, &directory, &entry.name).await else {
                continue;
            };
            let (path, name) = (
                format!("{above}/{}", entry.name.escape_ascii()),
                entry.name.to_vec(),
            );
            if inode.kind() == Kind::Directory && seen.insert(inode.id()) {
                unread.push((path.clone(), inode.clone()));
            }
            found.push(Found {
                path,
                directory: directory.clone(),
                name,
                inode,
            });
        }
    }
    found
}

/// One line with the inode's attributes, and digests of its xattrs and its data.
pub async fn describe(fs: &FileSystem, inode: &Inode) -> Result<String> {
    let pass = &Pass::default();
    let Metadata {
        id,
        kind,
        permissions,
        uid,
        gid,
        links,
        rdev,
        size,
        modified,
        changed,
        created,
        ..
    } = inode.metadata();
    let mut line = format!(
        "{kind:?} inode={} mode={permissions:o} owner={uid}:{gid} links={links} rdev={rdev:x} size={size}",
        id.0
    );
    for (label, time) in [("mtime", modified), ("ctime", changed), ("btime", created)] {
        line += &format!(" {label}={}.{:09}", time.seconds, time.nanos);
    }
    for name in fs.xattr_names(pass, inode).await? {
        let digest = XxHash3_64::oneshot(&fs.xattr(pass, inode, &name).await?);
        line += &format!(" {}=#{digest:x}", name.escape_ascii());
    }
    match kind {
        Kind::Symlink => {
            line += &format!(
                " target={}",
                fs.read_link(pass, inode).await?.escape_ascii()
            )
        }
        Kind::File => line += &format!(" data=#{:x}", data_digest(fs, inode).await?),
        _ => {}
    }
    Ok(line)
}

/// Of the data and where it is. Holes are not read, since a file may be mostly holes.
async fn data_digest(fs: &FileSystem, inode: &Inode) -> Result<u64> {
    let (pass, file) = (&Pass::default(), OpenFile::new(inode.clone()));
    let (mut digest, mut end) = (XxHash3_64::new(), 0);
    while let Some(start) = fs.seek_data(pass, &file, end).await? {
        end = fs
            .seek_hole(pass, &file, start)
            .await?
            .expect("data is within the file");
        assert!(end > start, "data at {start} is a hole too");
        digest.write(&start.to_le_bytes());
        digest.write(&fs.read(pass, &file, start, (end - start) as usize).await?);
    }
    Ok(digest.finish())
}
