//! What can be checked of an inode by itself: its type, its xattrs and a link's target.

use bytes::Bytes;

use super::checker::{Checker, is_directory};
use super::entries;
use crate::backend::{InodeId, Kind, Result};
use crate::config::printable;
use crate::fs::acl::{self, Acl};
use crate::fs::flags::Flags;
use crate::fs::inodes::PERMISSION_BITS;
use crate::fs::items::{Place, split_xattr_key};
use crate::fs::xattr::{self, MAX_VALUE_BYTES};
use crate::store::{Attributes, Cursor, MAX_ITEM_VALUE_BYTES, Repair, Table};

/// The items of one xattr.
struct Pieces {
    name: Vec<u8>,
    keys: Vec<Bytes>,
    value: Vec<u8>,
    is_in_order: bool,
}

pub async fn check_contents(
    checker: &mut Checker,
    id: InodeId,
    inode: &mut Attributes,
) -> Result<()> {
    if inode.links == 0 {
        if checker
            .name_at(Place::in_record(inode), id)
            .await?
            .is_none()
        {
            return Ok(());
        }
        checker.note(id, Repair::Whole, "it has a name, and is marked as deleted");
        inode.links = 1;
    }
    if Kind::from_mode(inode.mode).is_none() {
        guess_kind(checker, id, inode).await?;
    }
    check_xattrs(checker, id, inode).await?;
    if Kind::from_mode(inode.mode) == Some(Kind::Symlink) {
        check_symlink(checker, id, inode).await?;
    } else if is_directory(inode) {
        entries::reconcile_tables(checker, id).await?;
    }
    Ok(())
}

async fn guess_kind(checker: &mut Checker, id: InodeId, inode: &mut Attributes) -> Result<()> {
    let first = async |table| Cursor::new(id, table).next(&checker.survey).await;
    // The `Names` of anything but a directory have no values.
    let has_entries = first(Table::Listing).await?.is_some()
        || first(Table::Names)
            .await?
            .is_some_and(|(_, value)| !value.is_empty());
    let (kind, permissions) = match (has_entries, first(Table::Symlink).await?) {
        (true, _) => (Kind::Directory, 0o700),
        (false, Some(_)) => (Kind::Symlink, 0o777),
        (false, None) => (Kind::File, 0o600),
    };
    if inode.mode == 0 {
        checker.rebuilt.insert(id);
        inode.mode = permissions;
    }
    checker.note(id, Repair::Whole, "its type is unknown");
    inode.mode = kind.mode_bits() | inode.mode & PERMISSION_BITS;
    Ok(())
}

async fn check_symlink(checker: &mut Checker, id: InodeId, inode: &mut Attributes) -> Result<()> {
    match checker.survey.get(id, Table::Symlink, &[]).await? {
        Some(target) if target.len() as u64 == inode.entries => {}
        Some(target) => {
            checker.note(id, Repair::Whole, "the length of its target is wrong");
            inode.entries = target.len() as u64;
        }
        None => {
            checker.note(
                id,
                Repair::WithLoss,
                "its target is lost; a repair leaves an empty file",
            );
            (inode.mode, inode.entries) = (Kind::File.mode_bits() | 0o600, 0);
        }
    }
    Ok(())
}

async fn check_xattrs(checker: &mut Checker, id: InodeId, inode: &mut Attributes) -> Result<()> {
    let (mut flags, mut bytes, mut current) = (Flags::default(), 0, None::<Pieces>);
    let earlier_problems = checker.survey.problems.len();
    let mut cursor = Cursor::new(id, Table::Xattrs);
    while let Some((key, piece)) = cursor.next(&checker.survey).await? {
        let (name, index) = split_xattr_key(&key).unwrap_or((&key, usize::from(u8::MAX)));
        if let Some(finished) = current.take_if(|pieces| pieces.name != name) {
            bytes += keep_or_drop(checker, id, finished, &mut flags);
        }
        let (keys, value) = Default::default();
        let pieces = current.get_or_insert_with(|| Pieces {
            name: name.to_vec(),
            keys,
            value,
            is_in_order: true,
        });
        pieces.is_in_order &=
            index == pieces.keys.len() && pieces.value.len() == index * MAX_ITEM_VALUE_BYTES;
        pieces.value.extend_from_slice(&piece);
        pieces.keys.push(key.clone());
    }
    if let Some(last) = current {
        bytes += keep_or_drop(checker, id, last, &mut flags);
    }
    let recorded = Flags(inode.flags);
    if recorded.listed_bytes() > flags.listed_bytes() {
        checker.note(
            id,
            Repair::WithLoss,
            "some of its extended attributes are lost",
        );
    } else if recorded != flags {
        checker.note(
            id,
            Repair::Whole,
            "its flags do not match its extended attributes",
        );
    }
    inode.flags = flags.0;
    if inode.xattr_bytes != bytes && checker.survey.has_owner(id).await? {
        if checker.survey.problems.len() == earlier_problems {
            checker.note(id, Repair::Whole, "its extended attributes are miscounted");
        }
        inode.xattr_bytes = bytes;
    }
    Ok(())
}

/// Gives the bytes of the keys and the value that it keeps.
fn keep_or_drop(checker: &mut Checker, id: InodeId, pieces: Pieces, flags: &mut Flags) -> u64 {
    let Pieces {
        name,
        keys,
        value,
        is_in_order,
    } = pieces;
    let has_end =
        keys.len() == value.len() / MAX_ITEM_VALUE_BYTES + 1 && value.len() <= MAX_VALUE_BYTES;
    let is_acl = name == acl::ACCESS || name == acl::DEFAULT;
    let is_whole = is_in_order
        && has_end
        && xattr::check_name(&name).is_ok()
        && (!is_acl || Acl::stored(&value).is_ok());
    match flags.with_xattr(&name).filter(|_| is_whole) {
        Some(with) => {
            *flags = with;
            (keys.iter().map(Bytes::len).sum::<usize>() + value.len()) as u64
        }
        None => {
            checker.note(
                id,
                Repair::WithLoss,
                format_args!("the extended attribute `{}` is damaged", printable(name)),
            );
            keys.iter()
                .for_each(|key| checker.survey.delete(id, Table::Xattrs, key));
            0
        }
    }
}
