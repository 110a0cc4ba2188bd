//! The real file system, taking the model's operations.

use super::operation::HANDLES;
use super::{Answer, Node, Operation, Target, Tree};
use crate::backend::*;
use crate::fs::*;
use crate::store::Payload;
use crate::testing::volume::{noise, resolve, resolve_parent};
use crate::throttle::Pass;

pub struct Subject {
    fs: FileSystem,
    pass: Pass,
    handles: [Option<Inode>; HANDLES],
}

impl Subject {
    pub fn new(fs: FileSystem, pass: Pass) -> Self {
        Self {
            fs,
            pass,
            handles: Default::default(),
        }
    }

    pub async fn inode(&self, target: &Target) -> Result<Inode> {
        match target {
            Target::Path(path) => resolve(&self.fs, &self.pass, path).await,
            Target::Handle(handle) => self.handles[*handle].clone().ok_or(Error::NotFound),
        }
    }

    pub async fn apply(&mut self, operation: &Operation) -> Answer {
        let (fs, pass, owner) = (&self.fs, &self.pass, Owner::default());
        let unchanged = Changes::default();
        match operation {
            Operation::Create { path, kind } => {
                let (directory, name) = resolve_parent(fs, pass, path).await?;
                fs.create(pass, &directory, name, &NewInode::new(*kind, 0o755, owner))
                    .await?;
            }
            Operation::Symlink { path, target } => {
                let (directory, name) = resolve_parent(fs, pass, path).await?;
                fs.symlink(pass, &directory, name, target.as_bytes(), owner)
                    .await?;
            }
            Operation::Link { of, path } => {
                let inode = self.inode(of).await?;
                let (directory, name) = resolve_parent(fs, pass, path).await?;
                fs.link(pass, &inode, &directory, name).await?;
            }
            Operation::Unlink { path } => {
                let (directory, name) = resolve_parent(fs, pass, path).await?;
                fs.unlink(pass, &directory, name).await?;
            }
            Operation::RemoveDirectory { path } => {
                let (directory, name) = resolve_parent(fs, pass, path).await?;
                fs.remove_directory(pass, &directory, name).await?;
            }
            Operation::Rename {
                from,
                to,
                target,
                whiteout,
            } => {
                let (from, name) = resolve_parent(fs, pass, from).await?;
                let (to, new_name) = resolve_parent(fs, pass, to).await?;
                let how = Rename {
                    target: *target,
                    whiteout: whiteout.then_some(owner),
                };
                fs.rename(pass, (&from, name), (&to, new_name), how, nothing_mapped)
                    .await?;
            }
            Operation::Open { path, handle } => {
                self.handles[*handle] = Some(resolve(fs, pass, path).await?)
            }
            Operation::OpenUnnamed { handle } => {
                let (root, new) = (
                    resolve(fs, pass, "").await?,
                    NewInode::new(Kind::File, 0o755, owner),
                );
                self.handles[*handle] = Some(fs.create_unnamed(pass, &root, &new).await?);
            }
            Operation::Write {
                to,
                offset,
                len,
                seed,
            } => {
                let file = OpenFile::new(self.inode(to).await?);
                fs.write(pass, &file, Payload::new(*offset, &noise(*seed, *len)))
                    .await?;
            }
            Operation::Read { from, offset, len } => {
                let file = OpenFile::new(self.inode(from).await?);
                return Ok(fs.read(pass, &file, *offset, *len).await?.into());
            }
            Operation::Truncate { of, size } => {
                self.change(
                    of,
                    Changes {
                        size: Some(*size),
                        ..unchanged
                    },
                )
                .await?
            }
            Operation::Allocate {
                of,
                offset,
                len,
                how,
            } => {
                fs.allocate(
                    pass,
                    &OpenFile::new(self.inode(of).await?),
                    *offset,
                    *len,
                    *how,
                )
                .await?;
            }
            Operation::Chmod { of, permissions } => {
                self.change(
                    of,
                    Changes {
                        permissions: Some(*permissions),
                        ..unchanged
                    },
                )
                .await?;
            }
            Operation::Chown { of, owner } => {
                self.change(
                    of,
                    Changes {
                        uid: Some(owner.uid),
                        gid: Some(owner.gid),
                        ..unchanged
                    },
                )
                .await?;
            }
            Operation::SetXattr {
                of,
                name,
                len,
                seed,
                existing,
            } => {
                let how = SetXattr {
                    existing: *existing,
                    clear_set_gid: false,
                };
                fs.set_xattr(
                    pass,
                    &self.inode(of).await?,
                    name.as_bytes(),
                    &noise(*seed, *len),
                    how,
                )
                .await?;
            }
            Operation::RemoveXattr { of, name } => {
                fs.remove_xattr(pass, &self.inode(of).await?, name.as_bytes())
                    .await?;
            }
            Operation::Sync { of } => fs.sync(pass, &self.inode(of).await?).await?,
        }
        Ok(Vec::new())
    }

    /// Reads everything in the volume.
    pub async fn tree(&self) -> Result<Tree> {
        self.tree_below(String::new(), InodeId::ROOT).await
    }

    /// Reads the inode `top`, which has `path`, and everything below it.
    pub async fn tree_below(&self, path: String, top: InodeId) -> Result<Tree> {
        let (fs, pass) = (&self.fs, &self.pass);
        let mut tree = Tree::new();
        let mut unread = vec![(path, fs.inode(pass, top).await?)];
        while let Some((path, inode)) = unread.pop() {
            if inode.kind() == Kind::Directory {
                for entry in fs.list(pass, &inode, 0..u64::MAX, usize::MAX).await? {
                    let child = fs.lookup(pass, &inode, &entry.name).await?;
                    assert_eq!((child.id(), child.kind()), (entry.id, entry.kind));
                    unread.push((
                        format!("{path}/{}", String::from_utf8_lossy(&entry.name)),
                        child,
                    ));
                }
            }
            tree.insert(path, self.node(inode).await?);
        }
        Ok(tree)
    }

    async fn node(&self, inode: Inode) -> Result<Node> {
        let (fs, pass) = (&self.fs, &self.pass);
        let Metadata {
            kind,
            permissions,
            uid,
            gid,
            links,
            size,
            ..
        } = inode.metadata();
        let mut xattrs = std::collections::BTreeMap::new();
        for name in fs.xattr_names(pass, &inode).await? {
            xattrs.insert(name.clone(), fs.xattr(pass, &inode, &name).await?.into());
        }
        let contents = match kind {
            Kind::File => fs
                .read(pass, &OpenFile::new(inode), 0, size as usize + 1)
                .await?
                .into(),
            Kind::Symlink => fs.read_link(pass, &inode).await?.into(),
            _ => Vec::new(),
        };
        assert!(kind == Kind::Directory || size == contents.len() as u64);
        Ok(Node {
            kind,
            permissions,
            owner: Owner { uid, gid },
            links,
            contents,
            xattrs,
        })
    }

    async fn change(&self, target: &Target, changes: Changes) -> Result<()> {
        self.fs
            .change(&self.pass, &self.inode(target).await?, &changes)
            .await
    }
}
