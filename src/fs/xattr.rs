//! Extended attributes, among them ACLs and a file's settings.

use bytes::Bytes;

use super::acl::{self, Acl};
use super::edit::Edit;
use super::flags::{CAPABILITY_XATTR, Flags};
use super::inodes::{Inode, Inodes};
use super::items::{split_xattr_key, xattr_key};
use crate::backend::settings::{self, Settings};
use crate::backend::{Error, Existing, Kind, LoadedInode, MAX_NAME_BYTES, Result, SetXattr};
use crate::store::{Intent, MAX_ITEM_VALUE_BYTES, Table};
use crate::throttle::Pass;

pub const MAX_VALUE_BYTES: usize = 64 << 10;
const NAMES_PER_SCAN: usize = 64;

pub async fn get(inodes: &Inodes, pass: &Pass, inode: &Inode, name: &[u8]) -> Result<Bytes> {
    check_name(name)?;
    stored(inodes, pass, inode, name)
        .await?
        .ok_or(Error::NoSuchXattr)
}

/// All names in order, `trusted.*` among them.
pub async fn names(inodes: &Inodes, pass: &Pass, inode: &Inode) -> Result<Vec<Vec<u8>>> {
    let mut names: Vec<Vec<u8>> = Vec::new();
    let mut more = Flags::of(inode).has_xattrs();
    while more {
        let from = names
            .last()
            .map_or(Vec::new(), |last| xattr_key(last, u8::MAX.into()));
        let items = inodes
            .store
            .scan(pass, inode.id(), Table::Xattrs, &from, NAMES_PER_SCAN)
            .await?;
        let known = names.len();
        for (key, _) in &items {
            if let (name, 0) = split_xattr_key(key)? {
                names.push(name.to_vec());
            }
        }
        more = items.len() == NAMES_PER_SCAN && names.len() > known;
    }
    Ok(names)
}

/// Says whether that has changed anything.
pub async fn set(
    inodes: &Inodes,
    pass: &Pass,
    inode: &Inode,
    name: &[u8],
    value: &[u8],
    how: SetXattr,
) -> Result<bool> {
    if value.len() > MAX_VALUE_BYTES {
        return Err(Error::XattrTooLarge);
    }
    check_name(name)?;
    let kind = inode.kind();
    if name == acl::ACCESS || name == acl::DEFAULT {
        return set_acl(inodes, pass, inode, name, value, how.clear_set_gid).await;
    }
    if name.starts_with(b"user.") && !matches!(kind, Kind::File | Kind::Directory) {
        return Err(Error::NotPermitted(
            "only files and directories have user attributes",
        ));
    }
    if name.starts_with(settings::PREFIX) {
        Settings::default().set(name, value)?;
    }
    write(
        inodes,
        pass,
        inode,
        name,
        Some(value),
        how.existing,
        |mode| mode,
    )
    .await
}

pub async fn remove(inodes: &Inodes, pass: &Pass, inode: &Inode, name: &[u8]) -> Result<()> {
    check_name(name)?;
    // As on ext4, removing an ACL that is not there succeeds.
    let existing = match name {
        acl::ACCESS | acl::DEFAULT => Existing::Either,
        _ => Existing::Required,
    };
    write(inodes, pass, inode, name, None, existing, |mode| mode).await?;
    Ok(())
}

/// Whoever changes a program's data, it loses its capabilities first.
pub async fn clear_capability(inodes: &Inodes, pass: &Pass, inode: &Inode) -> Result<()> {
    if !Flags::of(inode).may_have(CAPABILITY_XATTR) {
        return Ok(());
    }
    // Boxed, so that this rare case does not enlarge the future of every write.
    match Box::pin(remove(inodes, pass, inode, CAPABILITY_XATTR)).await {
        Err(Error::NoSuchXattr) => Ok(()),
        other => other,
    }
}

async fn set_acl(
    inodes: &Inodes,
    pass: &Pass,
    inode: &Inode,
    name: &[u8],
    value: &[u8],
    clear_set_gid: bool,
) -> Result<bool> {
    let Some(acl) = Acl::parse(value)? else {
        return write(inodes, pass, inode, name, None, Existing::Either, |mode| {
            mode
        })
        .await;
    };
    match (inode.kind(), name) {
        (Kind::Symlink, _) => Err(Error::Unsupported("a symbolic link has no ACL")),
        (_, acl::ACCESS) => {
            let value = acl.beyond_mode();
            let cleared = if clear_set_gid { libc::S_ISGID } else { 0 };
            let mode = move |mode| acl.applied_to(mode) & !cleared;
            write(
                inodes,
                pass,
                inode,
                name,
                value.as_deref(),
                Existing::Either,
                mode,
            )
            .await
        }
        (Kind::Directory, _) => {
            write(
                inodes,
                pass,
                inode,
                name,
                Some(value),
                Existing::Either,
                |mode| mode,
            )
            .await
        }
        _ => Err(Error::DefaultAclOnFile),
    }
}

/// Says whether it has changed anything.
async fn write(
    inodes: &Inodes,
    pass: &Pass,
    inode: &Inode,
    name: &[u8],
    new: Option<&[u8]>,
    existing: Existing,
    new_mode: impl Fn(u32) -> u32 + Send + 'static,
) -> Result<bool> {
    // This first look does the reading, so that the lock is not held across I/O.
    let old = pieces(inodes, pass, inode, name).await?;
    let grows = new.map(<[u8]>::len) > old.map(|old| old.len());
    let mut edit = Edit::begin(
        inodes,
        pass,
        if grows { Intent::Grow } else { Intent::Keep },
    )
    .await?;
    let _lock = inodes.locks.lock(inode.id()).await;
    let old = pieces(inodes, pass, inode, name).await?;
    match (&old, existing) {
        (Some(_), Existing::Forbidden) => return Err(Error::Exists),
        (None, Existing::Required) => return Err(Error::NoSuchXattr),
        (None, _) if new.is_some() && Flags::of(inode).with_xattr(name).is_none() => {
            return Err(Error::TooManyXattrs);
        }
        _ => {}
    }
    // As on ext4, this moves no time, so a backup that goes by the change time skips the file.
    let mode = inode.status().attributes.mode;
    if old.as_deref() == new && new_mode(mode) == mode {
        return Ok(false);
    }
    edit.replace_xattr(inode, name, old.as_deref(), new);
    edit.update(inode, move |attributes| {
        attributes.mode = new_mode(attributes.mode)
    });
    edit.commit().await?;
    Ok(true)
}

/// For callers that do not hold the inode's lock.
pub async fn stored(
    inodes: &Inodes,
    pass: &Pass,
    inode: &Inode,
    name: &[u8],
) -> Result<Option<Bytes>> {
    let value = pieces(inodes, pass, inode, name).await?;
    if value
        .as_ref()
        .is_none_or(|value| value.len() < MAX_ITEM_VALUE_BYTES)
    {
        return Ok(value);
    }
    // The pieces may have come from two different values.
    let _lock = inodes.locks.lock(inode.id()).await;
    pieces(inodes, pass, inode, name).await
}

pub async fn pieces(
    inodes: &Inodes,
    pass: &Pass,
    inode: &Inode,
    name: &[u8],
) -> Result<Option<Bytes>> {
    if !Flags::of(inode).may_have(name) {
        return Ok(None);
    }
    let mut pieces = Vec::new();
    for index in 0..=MAX_VALUE_BYTES / MAX_ITEM_VALUE_BYTES {
        let key = xattr_key(name, index);
        pieces.extend(
            inodes
                .store
                .get(pass, inode.id(), Table::Xattrs, &key)
                .await?,
        );
        if pieces
            .get(index)
            .is_none_or(|piece| piece.len() < MAX_ITEM_VALUE_BYTES)
        {
            break;
        }
    }
    Ok((!pieces.is_empty()).then(|| pieces.concat().into()))
}

pub(super) fn check_name(name: &[u8]) -> Result<()> {
    let namespaces: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];
    match namespaces
        .iter()
        .find_map(|namespace| name.strip_prefix(*namespace))
    {
        _ if name.len() > MAX_NAME_BYTES => Err(Error::XattrTooLarge),
        Some(rest) if rest.is_empty() || rest.contains(&0) => Err(Error::invalid(
            "an extended attribute's name cannot be empty or hold a NUL byte",
        )),
        None if name != acl::ACCESS && name != acl::DEFAULT => Err(Error::Unsupported(
            "an extended attribute's name starts with `user.`, `trusted.` or `security.`",
        )),
        _ => Ok(()),
    }
}
