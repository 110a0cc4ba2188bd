//! What each operation should do.

use std::collections::BTreeMap;

use super::operation::HANDLES;
use super::{Answer, Node, Operation, Target, Tree};
use crate::backend::{Allocation, Error, Existing, Kind, OnTarget, Owner, Result};
use crate::testing::volume::noise;

/// Inodes are known by numbers of the model's own.
#[derive(Clone)]
pub struct Model {
    names: BTreeMap<String, usize>,
    /// Their `links` are left at 0, and counted on demand.
    inodes: BTreeMap<usize, Node>,
    handles: [Option<usize>; HANDLES],
    /// Those that have never had a name.
    unnamed: Vec<usize>,
    next_number: usize,
}

impl Default for Model {
    /// A new volume.
    fn default() -> Self {
        let mut model = Self {
            names: BTreeMap::new(),
            inodes: BTreeMap::new(),
            handles: [None; HANDLES],
            unnamed: Vec::new(),
            next_number: 0,
        };
        let root = model.add(Kind::Directory, 0o755, None);
        model.names.insert(String::new(), root);
        model
    }
}

fn is_below(path: &str, directory: &str) -> bool {
    path.strip_prefix(directory)
        .is_some_and(|rest| rest.starts_with('/'))
}

fn parent_of(path: &str) -> Option<&str> {
    path.rsplit_once('/').map(|(parent, _)| parent)
}

impl Model {
    pub fn paths(&self) -> Vec<(String, Kind)> {
        self.names
            .iter()
            .map(|(path, inode)| (path.clone(), self.inodes[inode].kind))
            .collect()
    }

    pub fn tree(&self) -> Tree {
        let node = |(path, inode): (&String, &usize)| {
            let node = self.inodes[inode].clone();
            let links = if node.kind == Kind::Directory {
                let children = self
                    .names
                    .iter()
                    .filter(|(other, _)| parent_of(other) == Some(path));
                2 + children
                    .filter(|(_, child)| self.is_directory(**child))
                    .count()
            } else {
                self.names.values().filter(|other| *other == inode).count()
            };
            (
                path.clone(),
                Node {
                    links: links as u32,
                    ..node
                },
            )
        };
        self.names.iter().map(node).collect()
    }

    /// What an unmount or a crash does.
    pub fn close_handles(&mut self) {
        self.handles = [None; HANDLES];
    }

    /// The number of the inode, which is the same under all its names.
    pub fn inode(&self, target: &Target) -> Result<usize> {
        match target {
            Target::Path(path) => self.resolve(path),
            Target::Handle(handle) => self.handles[*handle].ok_or(Error::NotFound),
        }
    }

    pub fn apply(&mut self, operation: &Operation) -> Answer {
        match operation {
            Operation::Create { path, kind } => drop(self.create(path, *kind, 0o755)?),
            Operation::Symlink { path, target } => {
                self.create(path, Kind::Symlink, 0o777)?.contents = target.clone().into();
            }
            Operation::Link { of, path } => self.link(self.inode(of)?, path)?,
            Operation::Unlink { path } => self.remove(path, false)?,
            Operation::RemoveDirectory { path } => self.remove(path, true)?,
            Operation::Rename {
                from,
                to,
                target,
                whiteout,
            } => self.rename(from, to, *target, *whiteout)?,
            Operation::Open { path, handle } => self.handles[*handle] = Some(self.resolve(path)?),
            Operation::OpenUnnamed { handle } => {
                let inode = self.add(Kind::File, 0o755, None);
                self.unnamed.push(inode);
                self.handles[*handle] = Some(inode);
            }
            Operation::Write {
                to,
                offset,
                len,
                seed,
            } => {
                let (contents, start) = (self.contents(to)?, *offset as usize);
                contents.resize(contents.len().max(start + len), 0);
                contents[start..][..*len].copy_from_slice(&noise(*seed, *len));
            }
            Operation::Read { from, offset, len } => {
                let rest = self
                    .contents(from)?
                    .get(*offset as usize..)
                    .unwrap_or_default();
                return Ok(rest[..rest.len().min(*len)].to_vec());
            }
            Operation::Truncate { of, size } => self.contents(of)?.resize(*size as usize, 0),
            Operation::Allocate {
                of,
                offset,
                len,
                how,
            } => {
                allocate(
                    self.contents(of)?,
                    *offset as usize,
                    (offset + len) as usize,
                    *how,
                );
            }
            Operation::Chmod { of, permissions } => match self.node(of)? {
                node if node.kind == Kind::Symlink => return Err(Error::Unsupported("")),
                node => node.permissions = *permissions,
            },
            Operation::Chown { of, owner } => chown(self.node(of)?, *owner),
            Operation::SetXattr {
                of,
                name,
                len,
                seed,
                existing,
            } => {
                let xattrs = &mut self.node(of)?.xattrs;
                match (xattrs.contains_key(name.as_bytes()), existing) {
                    (true, Existing::Forbidden) => return Err(Error::Exists),
                    (false, Existing::Required) => return Err(Error::NoSuchXattr),
                    _ => drop(xattrs.insert(name.clone().into(), noise(*seed, *len))),
                }
            }
            Operation::RemoveXattr { of, name } => {
                self.node(of)?
                    .xattrs
                    .remove(name.as_bytes())
                    .ok_or(Error::NoSuchXattr)?;
            }
            Operation::Sync { of } => drop(self.node(of)?),
        }
        let in_use = self.names.values().chain(self.handles.iter().flatten());
        let in_use: std::collections::BTreeSet<_> = in_use.collect();
        self.inodes.retain(|inode, _| in_use.contains(inode));
        Ok(Vec::new())
    }

    fn is_directory(&self, inode: usize) -> bool {
        self.inodes[&inode].kind == Kind::Directory
    }

    fn parent(&self, path: &str) -> Result<usize> {
        self.resolve(parent_of(path).expect("the root has no parent"))
    }

    /// `None` if the directory exists and the name does not.
    fn find(&self, path: &str) -> Result<Option<usize>> {
        if !path.is_empty() && !self.is_directory(self.parent(path)?) {
            return Err(Error::NotDirectory);
        }
        Ok(self.names.get(path).copied())
    }

    fn resolve(&self, path: &str) -> Result<usize> {
        self.find(path)?.ok_or(Error::NotFound)
    }

    fn node(&mut self, target: &Target) -> Result<&mut Node> {
        let inode = self.inode(target)?;
        Ok(self.inodes.get_mut(&inode).unwrap())
    }

    pub fn contents(&mut self, target: &Target) -> Result<&mut Vec<u8>> {
        let node = self.node(target)?;
        match node.kind {
            Kind::File => Ok(&mut node.contents),
            Kind::Directory => Err(Error::IsDirectory),
            _ => Err(Error::invalid("")),
        }
    }

    /// Without a `parent`, it inherits from the root if there is one.
    fn add(&mut self, kind: Kind, mut permissions: u32, parent: Option<usize>) -> usize {
        let mut owner = Owner::default();
        if let Some(parent) = self.inodes.get(&parent.unwrap_or(0))
            && parent.permissions & 0o2000 != 0
        {
            owner.gid = parent.owner.gid;
            permissions |= if kind == Kind::Directory { 0o2000 } else { 0 };
        }
        let (contents, xattrs) = Default::default();
        self.inodes.insert(
            self.next_number,
            Node {
                kind,
                permissions,
                owner,
                links: 0,
                contents,
                xattrs,
            },
        );
        self.next_number += 1;
        self.next_number - 1
    }

    fn create(&mut self, path: &str, kind: Kind, permissions: u32) -> Result<&mut Node> {
        if self.find(path)?.is_some() {
            return Err(Error::Exists);
        }
        let inode = self.add(kind, permissions, Some(self.parent(path)?));
        self.names.insert(path.to_owned(), inode);
        Ok(self.inodes.get_mut(&inode).unwrap())
    }

    fn link(&mut self, inode: usize, path: &str) -> Result<()> {
        if self.find(path)?.is_some() {
            return Err(Error::Exists);
        } else if self.is_directory(inode) {
            return Err(Error::NotPermitted(""));
        } else if !self.unnamed.contains(&inode)
            && !self.names.values().any(|named| *named == inode)
        {
            return Err(Error::NotFound);
        }
        self.unnamed.retain(|other| *other != inode);
        self.names.insert(path.to_owned(), inode);
        Ok(())
    }

    fn remove(&mut self, path: &str, as_directory: bool) -> Result<()> {
        match (self.is_directory(self.resolve(path)?), as_directory) {
            (true, false) => Err(Error::IsDirectory),
            (false, true) => Err(Error::NotDirectory),
            _ if self.names.keys().any(|other| is_below(other, path)) => Err(Error::NotEmpty),
            _ => self.names.remove(path).map(drop).ok_or(Error::NotFound),
        }
    }

    fn rename(&mut self, from: &str, to: &str, on_target: OnTarget, whiteout: bool) -> Result<()> {
        self.parent(from).and(self.parent(to))?;
        let (source, target) = (self.resolve(from)?, self.find(to)?);
        let exchange = on_target == OnTarget::Exchange;
        match target {
            Some(_) if on_target == OnTarget::Refuse => return Err(Error::Exists),
            None if exchange => return Err(Error::NotFound),
            Some(target) if target == source => return Ok(()),
            _ if is_below(to, from) || exchange && is_below(from, to) => {
                return Err(Error::invalid(""));
            }
            Some(_) if !exchange => self.remove(to, self.is_directory(source))?,
            _ => {}
        }
        let moved = |path: &str, old: &str, new: &str| {
            (path == old || is_below(path, old)).then(|| format!("{new}{}", &path[old.len()..]))
        };
        let names = std::mem::take(&mut self.names).into_iter();
        let rename = |path: String| {
            moved(&path, from, to)
                .or(moved(&path, to, from))
                .unwrap_or(path)
        };
        self.names = names.map(|(path, inode)| (rename(path), inode)).collect();
        if whiteout {
            self.create(from, Kind::CharacterDevice, 0)?;
        }
        Ok(())
    }
}

fn allocate(contents: &mut Vec<u8>, start: usize, end: usize, how: Allocation) {
    let len = contents.len();
    if let Allocation::Zero { .. } | Allocation::Punch = how {
        contents[start.min(len)..end.min(len)].fill(0);
    }
    if let Allocation::Zero { keep_size: false } | Allocation::Reserve { keep_size: false } = how {
        contents.resize(len.max(end), 0);
    }
}

fn chown(node: &mut Node, owner: Owner) {
    node.owner = owner;
    if node.kind != Kind::Directory {
        node.permissions &= if node.permissions & 0o010 == 0 {
            !0o4000
        } else {
            !0o6000
        };
    }
}
