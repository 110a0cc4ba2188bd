//! Calls that find, make, move and remove names.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, RenameFlags};
use rustix::io::Errno;

use super::core::{Below, Core};
use super::credentials::{confine_to, with_umask};
use super::descriptor::Descriptor;
use super::file::{Inode, stop_read_ahead};
use super::node::Node;
use super::source::pin;
use super::status::Status;
use super::threads::CallKind;
use crate::backend::{Kind, NewInode, OnTarget, Rename, Result};
use crate::throttle::Pass;

/// A name in a directory, in a form that a call can take to its thread.
#[derive(Clone)]
pub struct Name {
    directory: Arc<Node>,
    bytes: Box<[u8]>,
}

impl Name {
    pub fn new(directory: &Inode, name: &[u8]) -> Self {
        Self {
            directory: directory.node.clone(),
            bytes: name.into(),
        }
    }

    /// A descriptor of the directory. The kernel sends no name that leads anywhere else, and this
    /// does not count on that.
    fn reach(&self, below: &Below) -> rustix::io::Result<Arc<Descriptor>> {
        if matches!(&*self.bytes, b"" | b"." | b"..") || self.bytes.contains(&b'/') {
            return Err(Errno::INVAL);
        }
        below.reach(&self.directory)
    }

    fn find(&self, below: &Below, directory: &Descriptor) -> rustix::io::Result<Arc<Node>> {
        below.find(&self.directory, directory, &self.bytes)
    }

    fn give_to(&self, node: &Arc<Node>, below: &Below) {
        // It fails only if directories have been moved below too. A look-up then mends the place.
        _ = below.place(node, &self.directory, &self.bytes, Instant::now());
    }

    /// What has the name now. Other calls can reach it through the descriptor while it moves.
    fn seize(&self, below: &Below, directory: &Descriptor) -> rustix::io::Result<Seized> {
        let (as_of, fd) = (Instant::now(), pin(directory, &self.bytes)?);
        let node = below.adopt(&self.directory, Some(&self.bytes), as_of, &fd)?;
        let ticket = below.core.budget.take(&below.payer).ok();
        let may_last = ticket.is_some();
        let descriptor = Arc::new(Descriptor::new(
            fd,
            &below.payer,
            node.mount.is_local,
            ticket,
        ));
        node.share(&descriptor);
        Ok(Seized {
            node,
            descriptor,
            may_last,
        })
    }
}

struct Seized {
    node: Arc<Node>,
    descriptor: Arc<Descriptor>,
    may_last: bool,
}

impl Seized {
    /// Only in a sticky directory does the file's own owner matter.
    fn confine_in(&self, name: &Name) -> rustix::io::Result<()> {
        match name.directory.metadata().permissions & libc::S_ISVTX {
            0 => Ok(()),
            _ => confine_to(&self.descriptor),
        }
    }

    /// Calls `remove`, which takes a name of the file.
    fn lose_name(
        self,
        remove: impl FnOnce() -> rustix::io::Result<()>,
    ) -> rustix::io::Result<Inode> {
        let Self {
            node, descriptor, ..
        } = self;
        if !node.mount.is_local {
            // NFS would keep a file that is in use under a hidden name.
            drop(descriptor);
            remove()?;
            node.count_lost_name();
            node.keep(None);
            return Ok(node.into());
        }
        node.changing(&descriptor, remove)?;
        // It stays pinned until the kernel forgets it. A request that is on its way then finds this
        // file, and not a new one with its number.
        if node.has_no_name() {
            node.keep(self.may_last.then_some(descriptor));
        }
        Ok(node.into())
    }
}

pub async fn lookup(core: &Arc<Core>, pass: &Pass, name: Name) -> Result<Inode> {
    let call = name.directory.call(CallKind::Look);
    let find = move |below: &Below| name.find(below, &*name.reach(below)?);
    Ok(core.call(pass, call, find).await?.into())
}

pub async fn read_link(core: &Arc<Core>, pass: &Pass, link: Arc<Node>) -> Result<Bytes> {
    let call = link.call(CallKind::Look);
    let read = move |below: &Below| fs::readlinkat(below.reach(&link)?, "", Vec::new());
    Ok(core.call(pass, call, read).await?.into_bytes().into())
}

pub async fn create(core: &Arc<Core>, pass: &Pass, name: Name, new: NewInode) -> Result<Inode> {
    let call = (name.directory.call(CallKind::Change)).with_mode(new.permissions);
    let create = move |below: &Below| {
        let (directory, bytes) = (name.reach(below)?, &*name.bytes);
        let mode = Mode::from_raw_mode(new.permissions);
        if new.kind == Kind::File {
            let at = (&name.directory, &*directory, Some(bytes));
            return make_file(below, at, OFlags::CREATE | OFlags::EXCL, &new);
        }
        with_umask(new.umask, || {
            match FileType::from_raw_mode(new.kind.mode_bits()) {
                FileType::Directory => fs::mkdirat(&directory, bytes, mode),
                kind => fs::mknodat(&directory, bytes, kind, mode, new.rdev.into()),
            }
        })?;
        Ok(name.find(below, &directory)?.into())
    };
    core.call(pass, call, create).await
}

pub async fn create_unnamed(
    core: &Arc<Core>,
    pass: &Pass,
    directory: Arc<Node>,
    new: NewInode,
) -> Result<Inode> {
    let call = directory.call(CallKind::Change).with_mode(new.permissions);
    let create = move |below: &Below| {
        let at = (&directory, &*below.reach(&directory)?, None);
        make_file(below, at, OFlags::TMPFILE, &new)
    };
    core.call(pass, call, create).await
}

fn make_file(
    below: &Below,
    (directory, fd, name): (&Arc<Node>, &Descriptor, Option<&[u8]>),
    how: OFlags,
    new: &NewInode,
) -> rustix::io::Result<Inode> {
    let (flags, mode) = (how | OFlags::RDWR | OFlags::CLOEXEC, new.permissions.into());
    let open = || fs::openat(fd, name.unwrap_or(b"."), flags, mode);
    let made = below.lasting(directory, || with_umask(new.umask, open))?;
    let made = Arc::new(made.writable_if(true));
    stop_read_ahead(&made);
    let node = below.adopt(directory, name, Instant::now(), &made)?;
    node.share(&made);
    node.settle();
    let made = Some(made);
    Ok(Inode { node, made })
}

pub async fn symlink(core: &Arc<Core>, pass: &Pass, name: Name, target: Vec<u8>) -> Result<Inode> {
    let call = name.directory.call(CallKind::Change);
    let create = move |below: &Below| {
        let directory = name.reach(below)?;
        fs::symlinkat(&*target, &directory, &*name.bytes)?;
        name.find(below, &directory)
    };
    Ok(core.call(pass, call, create).await?.into())
}

pub async fn link(core: &Arc<Core>, pass: &Pass, node: Arc<Node>, name: Name) -> Result<()> {
    let call = name.directory.call(CallKind::Change);
    let link = move |below: &Below| {
        let (file, directory) = (below.reach(&node)?, name.reach(below)?);
        let (links, number) = below.source.link_to(&file);
        let how = AtFlags::SYMLINK_FOLLOW;
        node.changing(&file, || {
            fs::linkat(links, number, &directory, &*name.bytes, how)
        })?;
        if !node.mount.is_local {
            node.observe(&Status::of(&file)?);
        }
        name.give_to(&node, below);
        Ok(())
    };
    core.call(pass, call, link).await
}

/// `how` says whether it is a directory that has to go.
pub async fn remove(core: &Arc<Core>, pass: &Pass, name: Name, how: AtFlags) -> Result<Inode> {
    let call = name.directory.call(CallKind::Change);
    let remove = move |below: &Below| {
        let directory = name.reach(below)?;
        let seized = name.seize(below, &directory)?;
        seized.confine_in(&name)?;
        seized.lose_name(|| fs::unlinkat(&directory, &*name.bytes, how))
    };
    core.call(pass, call, remove).await
}

/// Gives the inode that was replaced, if any.
pub async fn rename(
    core: &Arc<Core>,
    pass: &Pass,
    old: Name,
    new: Name,
    how: Rename,
) -> Result<Option<Inode>> {
    let mut flags = match how.target {
        OnTarget::Replace => RenameFlags::empty(),
        OnTarget::Refuse => RenameFlags::NOREPLACE,
        OnTarget::Exchange => RenameFlags::EXCHANGE,
    };
    flags.set(RenameFlags::WHITEOUT, how.whiteout.is_some());
    let call = old.directory.call(CallKind::Change);
    let rename = move |below: &Below| {
        let (from, to) = (old.reach(below)?, new.reach(below)?);
        let moved = old.seize(below, &from)?;
        let target = match new.seize(below, &to) {
            Err(Errno::NOENT) => None,
            target => Some(target?).filter(|it| it.node.id != moved.node.id),
        };
        moved.confine_in(&old)?;
        target.iter().try_for_each(|it| it.confine_in(&new))?;
        let rename = || fs::renameat_with(&from, &*old.bytes, &to, &*new.bytes, flags);
        let replaced = match target {
            Some(target) if how.target == OnTarget::Exchange => {
                rename()?;
                old.give_to(&target.node, below);
                None
            }
            Some(target) => Some(target.lose_name(rename)?),
            None => moved
                .node
                .changing(&moved.descriptor, rename)
                .map(|()| None)?,
        };
        new.give_to(&moved.node, below);
        Ok(replaced)
    };
    core.call(pass, call, rename).await
}
