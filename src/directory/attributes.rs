//! Calls about attributes: a file system's, an inode's, and the extended ones.

use std::os::fd::AsFd;
use std::sync::Arc;

use bytes::Bytes;
use rustix::buffer::spare_capacity;
use rustix::fs::{self, AtFlags, Gid, OFlags, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::Errno;
use rustix::thread::CapabilitySet;

use super::core::{Below, Core};
use super::credentials::{as_owner_if_confined, with_capability};
use super::descriptor::Descriptor;
use super::node::Node;
use super::source::path_to;
use super::status::Status;
use super::threads::CallKind;
use crate::backend::settings::{self, Settings};
use crate::backend::{Changes, Existing, Metadata, Owner, Result, Statfs, Timestamp};
use crate::throttle::Pass;

pub const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";
const CAPABILITIES: &[u8] = b"security.capability";
/// Most values and lists of names fit in the first, and Linux allows none beyond the second.
const XATTR_ROOM_BYTES: [usize; 2] = [1 << 10, 64 << 10];

pub async fn refresh(core: &Arc<Core>, pass: &Pass, nodes: Vec<Arc<Node>>) -> Result<()> {
    let mut call = core.nodes.root.call(CallKind::Look);
    call.is_local = nodes.iter().all(|node| node.mount.is_local);
    let refresh_one = |below: &Below, node: &Arc<Node>| {
        let had_descriptor = node.descriptor_exists();
        match below.reach(node) {
            // A pipe or a socket can be open without the daemon's knowing.
            Err(Errno::STALE) if node.has_no_name() => Ok(()),
            Ok(descriptor) if had_descriptor => Status::of(descriptor).map(|it| node.observe(&it)),
            looked_at_on_the_way => looked_at_on_the_way.map(drop),
        }
    };
    let refresh = move |below: &Below| {
        let outcomes = nodes.iter().map(|node| refresh_one(below, node));
        outcomes
            .reduce(|first, next| first.and(next))
            .unwrap_or(Ok(()))
    };
    core.call(pass, call, refresh).await
}

pub async fn statfs(core: &Arc<Core>, pass: &Pass, node: Arc<Node>) -> Result<Statfs> {
    let (call, class) = (node.call(CallKind::Look), pass.class);
    let ask = move |below: &Below| {
        // A file that has just been deleted has its space until it is closed.
        below.core.calls.closes.wait(Some(class));
        statfs_of(&*below.reach(&node)?)
    };
    core.call(pass, call, ask).await
}

pub fn statfs_of(fd: impl AsFd) -> rustix::io::Result<Statfs> {
    fs::fstatvfs(fd).map(|found| Statfs {
        block_bytes: found.f_frsize as u32,
        blocks: found.f_blocks,
        free_blocks: found.f_bfree,
        available_blocks: found.f_bavail,
        inodes: found.f_files,
        free_inodes: found.f_ffree,
        preferred_io_bytes: found.f_bsize as u32,
        name_bytes: found.f_namemax as u32,
    })
}

/// Makes `change` to the file, which it gets as a descriptor.
async fn alter(
    core: &Arc<Core>,
    pass: &Pass,
    node: Arc<Node>,
    new_permissions: Option<u32>,
    change: impl Fn(&Below, &Node, &Descriptor) -> rustix::io::Result<()> + Send + 'static,
) -> Result<()> {
    let call = node.call(CallKind::Change);
    let old_permissions = node.metadata().permissions;
    let call = call.with_mode(new_permissions.unwrap_or(old_permissions));
    let alter = move |below: &Below| {
        let file = below.reach(&node)?;
        node.changing(&file, || change(below, &node, &file))
    };
    core.call(pass, call, alter).await
}

pub async fn change(
    core: &Arc<Core>,
    pass: &Pass,
    node: Arc<Node>,
    changes: Changes,
) -> Result<()> {
    let apply = move |below: &Below, node: &Node, file: &Descriptor| {
        let (links, name) = below.source.link_to(file);
        if changes == Changes::default() {
            // The kernel also sends this before a write, by anyone, to a file with set-id bits.
            return chown(file, None, None)
                .or_else(|it| if it == Errno::PERM { Ok(()) } else { Err(it) });
        }
        if changes.uid.or(changes.gid).is_some() {
            chown(file, changes.uid, changes.gid)?;
        }
        if let Some(permissions) = changes.permissions {
            let Metadata { uid, gid, .. } = node.metadata();
            let chmod =
                || fs::chmodat(links, name.as_c_str(), permissions.into(), AtFlags::empty());
            as_owner_if_confined(Owner { uid, gid }, chmod)?;
        }
        if let Some(size) = changes.size {
            match changes
                .is_by_open_file
                .then(|| node.writable_descriptor())
                .flatten()
            {
                Some(open) => fs::ftruncate(open, size)?,
                None => fs::ftruncate(below.source.reopen(file, OFlags::WRONLY)?, size)?,
            }
        }
        let set_times = |times| fs::utimensat(links, name, &times, AtFlags::empty());
        times_of(&changes).map_or(Ok(()), set_times)
    };
    alter(core, pass, node, changes.permissions, apply).await
}

fn chown(file: &Descriptor, uid: Option<u32>, gid: Option<u32>) -> rustix::io::Result<()> {
    let (uid, gid) = (uid.map(Uid::from_raw), gid.map(Gid::from_raw));
    fs::chownat(file, "", uid, gid, AtFlags::EMPTY_PATH)
}

fn times_of(changes: &Changes) -> Option<Timestamps> {
    let [is_accessed_now, is_modified_now] = changes.times_are_now;
    // A truncation has moved the time, and did not need the file's owner for that.
    let modified = (changes.modified).filter(|_| changes.size.is_none() || !is_modified_now);
    changes.accessed.or(modified)?;
    let time = |time: Option<Timestamp>, is_now| {
        let (tv_sec, tv_nsec) = match time {
            None => (0, fs::UTIME_OMIT),
            Some(_) if is_now => (0, fs::UTIME_NOW),
            Some(time) => (time.seconds, time.nanos.into()),
        };
        Timespec { tv_sec, tv_nsec }
    };
    Some(Timestamps {
        last_access: time(changes.accessed, is_accessed_now),
        last_modification: time(modified, is_modified_now),
    })
}

/// A change to no other owner takes just the bits that a write would, and in one step. Setting a
/// mode could undo what the owner has set meanwhile.
pub async fn clear_set_id(core: &Arc<Core>, pass: &Pass, node: Arc<Node>) -> Result<bool> {
    let before = node.metadata().permissions;
    let clear = |_: &Below, _: &Node, file: &Descriptor| {
        match with_capability(CapabilitySet::FOWNER, || chown(file, None, None)) {
            // The write itself will do it.
            Err(Errno::PERM) => Ok(()),
            cleared => cleared,
        }
    };
    alter(core, pass, node.clone(), None, clear).await?;
    Ok(node.metadata().permissions != before)
}

pub async fn xattr(core: &Arc<Core>, pass: &Pass, node: Arc<Node>, name: Vec<u8>) -> Result<Bytes> {
    let call = node.call(CallKind::Look);
    let read = move |below: &Below| xattr_of(&*below.reach(&node)?, &name);
    core.call(pass, call, read).await
}

pub fn xattr_of(file: impl AsFd, name: &[u8]) -> rustix::io::Result<Bytes> {
    let path = path_to(&file);
    match with_room(|room| fs::getxattr(&path, name, spare_capacity(room))) {
        // The kernel asks for these to check permissions, and would refuse all after that error.
        Err(Errno::OPNOTSUPP) if [ACCESS_ACL, DEFAULT_ACL].contains(&name) => Err(Errno::NODATA),
        value => value.map(Bytes::from),
    }
}

pub async fn xattr_names(core: &Arc<Core>, pass: &Pass, node: Arc<Node>) -> Result<Vec<Vec<u8>>> {
    let call = node.call(CallKind::Look);
    let list = move |below: &Below| {
        let file = below.reach(&node)?;
        with_room(|room| fs::listxattr(path_to(&file), spare_capacity(room)))
    };
    let list = core.call(pass, call, list).await?;
    let names = list.split(|&byte| byte == 0).filter(|it| !it.is_empty());
    Ok(names.map(<[u8]>::to_vec).collect())
}

fn with_room(
    fill: impl Fn(&mut Vec<u8>) -> rustix::io::Result<usize>,
) -> rustix::io::Result<Vec<u8>> {
    let attempt = |bytes| {
        let mut room = Vec::with_capacity(bytes);
        fill(&mut room).map(|_| room)
    };
    match attempt(XATTR_ROOM_BYTES[0]) {
        Err(Errno::RANGE) => attempt(XATTR_ROOM_BYTES[1]),
        filled => filled,
    }
}

pub async fn set_xattr(
    core: &Arc<Core>,
    pass: &Pass,
    node: Arc<Node>,
    (name, value): (Vec<u8>, Vec<u8>),
    existing: Existing,
) -> Result<()> {
    if name.starts_with(settings::PREFIX) {
        Settings::default().set(&name, &value)?;
    }
    let flags = match existing {
        Existing::Either => XattrFlags::empty(),
        Existing::Forbidden => XattrFlags::CREATE,
        Existing::Required => XattrFlags::REPLACE,
    };
    let set = move |_: &Below, _: &Node, file: &Descriptor| {
        fs::setxattr(path_to(file), &*name, &value, flags)
    };
    alter(core, pass, node, None, set).await
}

pub async fn remove_xattr(
    core: &Arc<Core>,
    pass: &Pass,
    node: Arc<Node>,
    name: Vec<u8>,
) -> Result<()> {
    // The kernel removes these before a write, by anyone. It has checked a caller who asks itself.
    let extra = match name == CAPABILITIES {
        true => CapabilitySet::SETFCAP,
        false => CapabilitySet::empty(),
    };
    let remove = move |_: &Below, _: &Node, file: &Descriptor| {
        with_capability(extra, || fs::removexattr(path_to(file), &*name))
    };
    alter(core, pass, node, None, remove).await
}
