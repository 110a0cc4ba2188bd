//! Finding names, listing them, and the way from an inode back to the root.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

use bytes::Bytes;

use super::inodes::{Inode, Inodes, require_directory};
use super::items::{Place, StoredEntry, check_name};
use super::known_paths::Step;
use crate::backend::{
    Entry, Error, InodeId, Kind, LoadedInode, RESERVED_NAME, Result, SNAPSHOTS_NAME,
};
use crate::config::printable;
use crate::runtime::give_way;
use crate::store::{self, Table};
use crate::throttle::Pass;

/// Directories can be nested without end, and the work on a path must have a bound.
const MOST_DIRECTORY_PATH_BYTES: usize = 32 << 10;

/// An entry and the inode that it names.
pub(super) struct Named {
    pub entry: Entry,
    pub inode: Inode,
}

pub async fn lookup(inodes: &Inodes, pass: &Pass, directory: &Inode, name: &[u8]) -> Result<Inode> {
    let named = find(inodes, pass, directory, name).await?;
    Ok(named.ok_or(Error::NotFound)?.inode)
}

/// Up to `limit` entries, by rising position. Fewer means that `positions` has no more.
pub async fn list(
    inodes: &Inodes,
    pass: &Pass,
    directory: &Inode,
    positions: Range<u64>,
    limit: usize,
) -> Result<Vec<Entry>> {
    require_directory(directory)?;
    let mut entries = entries_from(inodes, pass, directory, positions.start, limit).await?;
    entries.retain(|entry| positions.contains(&entry.position));
    Ok(entries)
}

pub async fn entries_from(
    inodes: &Inodes,
    pass: &Pass,
    directory: &Inode,
    position: u64,
    limit: usize,
) -> Result<Vec<Entry>> {
    if directory.id() == InodeId::SNAPSHOTS {
        let all = inodes.store.snapshots().into_iter().map(Entry::from);
        return Ok(all
            .filter(|it| it.position >= position)
            .take(limit)
            .collect());
    }
    let from = position.to_be_bytes();
    let items = inodes
        .store
        .scan(pass, directory.id(), Table::Listing, &from, limit)
        .await?;
    items
        .iter()
        .map(|(key, value)| Ok(seen_from(directory.id(), Entry::from_listing(key, value)?)))
        .collect()
}

/// The position that the next new name gets. A reader that stops there comes to an end, even
/// if it makes a name for each that it reads.
pub fn listing_end(directory: &Inode) -> u64 {
    directory.status().attributes.next_position
}

pub async fn read_link(inodes: &Inodes, pass: &Pass, link: &Inode) -> Result<Bytes> {
    if link.kind() != Kind::Symlink {
        return Err(Error::invalid("not a symbolic link"));
    }
    let target = inodes
        .store
        .get(pass, link.id(), Table::Symlink, &[])
        .await?;
    target.ok_or_else(|| Error::damaged("a symbolic link has no target"))
}

/// One of the inode's paths, such as `/a/b`; `None` if it has no name. Of several hard links
/// it is the first that was made, for as long as that exists. The path of a directory is cut
/// short at 32 KiB, and the name of a file in it follows that.
pub async fn path(inodes: &Inodes, pass: &Pass, inode: &Inode) -> Result<Option<Vec<u8>>> {
    // A rename can cut across a walk, which takes no locks.
    for _attempt in 0..4 {
        if inode.status().attributes.links == 0 {
            break;
        }
        match walk_to_root(inodes, pass, inode).await {
            Err(Error::NotFound) => continue,
            other => return other.map(Some),
        }
    }
    Ok(None)
}

/// The inode's path as text for a message, or else its number.
pub async fn describe(inodes: &Inodes, pass: &Pass, inode: &Inode) -> String {
    let path = path(inodes, pass, inode).await;
    inode.id().describe(path.ok().flatten())
}

/// Logs damage with the file's path, which the store does not know.
pub async fn naming_damage<T>(
    inodes: &Inodes,
    pass: &Pass,
    inode: &Inode,
    result: store::Result<T>,
) -> Result<T> {
    use store::Error::{DamagedData, DamagedMetadata, Device};
    if let Err(error @ (DamagedData { .. } | DamagedMetadata(_) | Device(_))) = &result {
        log::error!("{}: {error}", Box::pin(describe(inodes, pass, inode)).await);
    }
    Ok(result?)
}

async fn walk_to_root(inodes: &Inodes, pass: &Pass, inode: &Inode) -> Result<Vec<u8>> {
    if inode.id() == InodeId::ROOT {
        return Ok(b"/".to_vec());
    } else if inode.kind() == Kind::Directory {
        return Ok(directory_path(inodes, pass, inode.id()).await?.to_vec());
    }
    let Step { parent, name } = step_to(inodes, pass, inode).await?;
    Ok([
        &directory_path(inodes, pass, parent).await?,
        &b"/"[..],
        &name,
    ]
    .concat())
}

/// Goes up as far as the first directory whose path is known.
async fn directory_path(inodes: &Inodes, pass: &Pass, directory: InodeId) -> Result<Bytes> {
    let (known, as_of) = (&inodes.known_paths, inodes.known_paths.moves());
    let (mut below, mut at) = (VecDeque::new(), directory);
    // Damage can make a circle. That leads back to a mark, if marks are set ever further apart.
    let (mut steps, mut mark) = (0u64, directory);
    let above = loop {
        match known.path(at) {
            Some(path) if at == directory => return Ok(path),
            Some(path) => break path,
            None => {}
        }
        let Step { parent, name } = directory_step(inodes, pass, at).await?;
        (name.iter().rev().chain(b"/")).for_each(|byte| below.push_front(*byte));
        below.truncate(MOST_DIRECTORY_PATH_BYTES);
        (at, steps) = (parent, steps + 1);
        if at == mark {
            return Err(Error::NotFound);
        } else if steps.is_power_of_two() {
            mark = at;
        }
    };
    below.truncate(MOST_DIRECTORY_PATH_BYTES - above.len());
    let path = Bytes::from([&above[..], below.make_contiguous()].concat());
    known.learn_path(directory, path.clone(), as_of);
    Ok(path)
}

async fn directory_step(inodes: &Inodes, pass: &Pass, directory: InodeId) -> Result<Step> {
    give_way(pass.class.0).await;
    let known = &inodes.known_paths;
    if let Some(step) = known.step(directory) {
        return Ok(step);
    }
    let as_of = known.moves();
    let step = step_to(inodes, pass, &inodes.load(pass, directory).await?).await?;
    known.learn_step(directory, step.clone(), as_of);
    Ok(step)
}

async fn step_to(inodes: &Inodes, pass: &Pass, inode: &Inode) -> Result<Step> {
    if inode.id() == InodeId::SNAPSHOTS {
        let name = [RESERVED_NAME, b"/", SNAPSHOTS_NAME.as_bytes()]
            .concat()
            .into();
        let parent = InodeId::ROOT;
        return Ok(Step { parent, name });
    }
    let place = Place::in_record(&inode.status().attributes);
    let entry = match place.directory {
        InodeId::SNAPSHOTS => inodes.store.snapshot_with(inode.id()).map(Entry::from),
        _ => entry_at(inodes, pass, place).await?,
    };
    let entry = entry.filter(|entry| entry.id == inode.id());
    Ok(Step {
        parent: place.directory,
        name: entry.ok_or(Error::NotFound)?.name,
    })
}

/// The inode and the directories above it, short of the root.
pub async fn lineage(inodes: &Inodes, pass: &Pass, inode: &Inode) -> Result<Vec<Inode>> {
    let (mut lineage, mut seen) = (Vec::new(), BTreeSet::new());
    let mut step = inode.clone();
    while step.id() != InodeId::ROOT {
        if !seen.insert(step.id()) {
            return Err(Error::NotFound);
        }
        let parent = inodes.load(pass, step.status().attributes.parent).await?;
        lineage.push(std::mem::replace(&mut step, parent));
    }
    Ok(lineage)
}

pub async fn entry_at(inodes: &Inodes, pass: &Pass, place: Place) -> Result<Option<Entry>> {
    let key = place.position.to_be_bytes();
    let value = inodes
        .store
        .get(pass, place.directory, Table::Listing, &key)
        .await?;
    value
        .map(|value| {
            Ok(seen_from(
                place.directory,
                Entry::from_listing(&key, &value)?,
            ))
        })
        .transpose()
}

pub async fn entry(
    inodes: &Inodes,
    pass: &Pass,
    directory: &Inode,
    name: &[u8],
) -> Result<Option<Entry>> {
    require_directory(directory)?;
    check_name(name)?;
    if directory.id() == InodeId::SNAPSHOTS {
        return Ok(inodes.store.snapshot_named(name).map(Entry::from));
    }
    let value = inodes
        .store
        .get(pass, directory.id(), Table::Names, name)
        .await?;
    value
        .map(|value| Ok(seen_from(directory.id(), Entry::from_names(name, &value)?)))
        .transpose()
}

/// An entry in a snapshot names an inode in that snapshot.
fn seen_from(directory: InodeId, entry: Entry) -> Entry {
    let id = store::beside(directory, entry.id);
    Entry { id, ..entry }
}

pub async fn find(
    inodes: &Inodes,
    pass: &Pass,
    directory: &Inode,
    name: &[u8],
) -> Result<Option<Named>> {
    let mut missing = None;
    while let Some(entry) = entry(inodes, pass, directory, name).await? {
        if missing == Some(entry.id) {
            let (name, id) = (printable(name), entry.id.0);
            return Err(Error::damaged(format!(
                "`{name}` names inode {id}, which is missing"
            )));
        }
        match inodes.load(pass, entry.id).await {
            // It was removed or replaced between the two reads.
            Err(Error::NotFound) => missing = Some(entry.id),
            inode => {
                return Ok(Some(Named {
                    entry,
                    inode: inode?,
                }));
            }
        }
    }
    Ok(None)
}

/// Whether `name` is still what an earlier look, before the locks were taken, found.
pub async fn is_unchanged(
    inodes: &Inodes,
    pass: &Pass,
    directory: &Inode,
    name: &[u8],
    found: Option<&Named>,
) -> Result<bool> {
    let entry = entry(inodes, pass, directory, name).await?;
    Ok(entry.as_ref() == found.map(|found| &found.entry))
}

/// A name of the inode other than the one in its record.
pub async fn another_name(inodes: &Inodes, pass: &Pass, inode: &Inode) -> Result<Option<Place>> {
    if inode.kind() == Kind::Directory || inode.status().attributes.links < 2 {
        return Ok(None);
    }
    let others = inodes
        .store
        .scan(pass, inode.id(), Table::Names, &[], 1)
        .await?;
    others
        .first()
        .map(|(key, _)| Place::from_key(key))
        .transpose()
}

/// Fails unless `name` can be added to the directory.
pub async fn require_free(
    inodes: &Inodes,
    pass: &Pass,
    directory: &Inode,
    name: &[u8],
) -> Result<()> {
    match entry(inodes, pass, directory, name).await? {
        Some(_) => Err(Error::Exists),
        None => require_open_to(directory, name),
    }
}

/// The store would refuse the change too, but other errors would come before that.
pub fn require_in_present(inode: &Inode) -> Result<()> {
    match inode.is_in_snapshot() {
        true => Err(store::Error::InSnapshot.into()),
        false => Ok(()),
    }
}

pub(super) fn require_open_to(directory: &Inode, name: &[u8]) -> Result<()> {
    require_in_present(directory)?;
    if directory.status().attributes.links == 0 {
        Err(Error::NotFound)
    } else if directory.id() == InodeId::ROOT && name == RESERVED_NAME {
        Err(Error::NotPermitted(
            "`/.qosfs` is reserved for a mount's own files",
        ))
    } else {
        Ok(())
    }
}
