//! Goes through all the inodes at or below one.

use super::directory;
use super::inodes::{Inode, Inodes};
use crate::backend::{Error, FIRST_POSITION, InodeId, Kind, LoadedInode, Result};
use crate::throttle::Pass;

const ENTRIES_PER_STEP: usize = 256;

/// It takes no locks, so it may miss what is moved meanwhile. A file comes once for each name.
pub struct Walk {
    /// Each with the listing position to go on from, once it has been given out.
    unread: Vec<(InodeId, Option<u64>)>,
}

impl Walk {
    pub fn below(top: InodeId) -> Self {
        Self {
            unread: vec![(top, None)],
        }
    }

    pub async fn next(&mut self, inodes: &Inodes, pass: &Pass) -> Result<Option<Inode>> {
        while let Some((id, position)) = self.unread.pop() {
            let inode = match inodes.load(pass, id).await {
                Err(Error::NotFound) => continue,
                inode => inode?,
            };
            let Some(position) = position else {
                let is_directory = inode.kind() == Kind::Directory;
                (self.unread).extend(is_directory.then_some((id, Some(FIRST_POSITION))));
                return Ok(Some(inode));
            };
            let entries = directory::entries_from(inodes, pass, &inode, position, ENTRIES_PER_STEP);
            let entries = entries.await?;
            (self.unread).extend(entries.last().map(|last| (id, Some(last.position + 1))));
            (self.unread).extend(entries.iter().rev().map(|entry| (entry.id, None)));
        }
        Ok(None)
    }

    pub async fn next_file(&mut self, inodes: &Inodes, pass: &Pass) -> Result<Option<Inode>> {
        loop {
            match self.next(inodes, pass).await? {
                Some(inode) if inode.kind() != Kind::File => {}
                file => return Ok(file),
            }
        }
    }
}
