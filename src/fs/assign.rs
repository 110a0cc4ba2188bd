//! Has files count against another class, in the class `maintenance`.

use serde::{Deserialize, Serialize};

use super::directory;
use super::inodes::Inodes;
use super::walk::Walk;
use crate::backend::{InodeId, LoadedInode, Result};
use crate::config::{ClassId, Target};
use crate::store::{Meter, OwnerNames, Watcher};
use crate::throttle::Pass;

#[derive(Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Assigned {
    pub files: u64,
    pub bytes: u64,
}

/// Gives `top` and all below it to `class`, or with `from` those that a class of that name has.
pub async fn assign(
    inodes: &Inodes,
    top: InodeId,
    class: &Target,
    from: Option<&str>,
    watcher: Watcher<'_>,
) -> Result<Assigned> {
    let (store, pass) = (&inodes.store, &Pass::of(ClassId::MAINTENANCE));
    let (top_inode, owner) = (inodes.load(pass, top).await?, OwnerNames::from(class));
    directory::require_in_present(&top_inode)?;
    let mut meter = Meter::new(watcher, "assigning", store.usage().objects);
    let (mut assigned, mut walk) = (Assigned::default(), Walk::below(top));
    while let Some(inode) = walk.next(inodes, pass).await? {
        if store
            .assign(pass, &inode, &owner, from, inodes.locks.lock(inode.id()))
            .await?
        {
            assigned.files += 1;
            assigned.bytes += inode.metadata().allocated_bytes;
        }
        meter.advance(1)?;
    }
    store.sync(pass, &top_inode).await?;
    Ok(assigned)
}
