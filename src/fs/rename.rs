//! Moving, replacing and exchanging names, each in one transaction.

use super::create::require_room_for_subdirectory;
use super::directory::{self, Named, require_open_to};
use super::edit::Edit;
use super::inodes::{Inode, Inodes};
use super::items::{Place, StoredEntry};
use super::newborn::Newborn;
use super::remove::require_removable;
use crate::backend::{
    Entry, Error, Eventually, InodeId, Kind, LoadedInode, NewInode, OnTarget, Rename, Result,
};
use crate::store::Intent;
use crate::throttle::Pass;

/// No inode has this id. Its lock keeps directories from changing parents, and is taken first.
pub const SHAPE_OF_TREE: InodeId = InodeId(0);

/// A rename, with the inodes that its two names stood for when it looked.
struct Move<'a> {
    from: &'a Inode,
    to: &'a Inode,
    new_name: &'a [u8],
    source: Named,
    target: Option<Named>,
    exchange: bool,
}

/// Returns the inode that lost its name, if one did.
pub async fn rename<Collected: Eventually<()>>(
    inodes: &Inodes,
    pass: &Pass,
    (from, name): (&Inode, &[u8]),
    (to, new_name): (&Inode, &[u8]),
    how: Rename,
    collect: impl Fn(Inode) -> Collected,
) -> Result<Option<Inode>> {
    directory::require_in_present(from).and(directory::require_in_present(to))?;
    let whiteout = match how.whiteout {
        Some(_) if how.target == OnTarget::Exchange => {
            return Err(Error::invalid("an exchange leaves no whiteout"));
        }
        Some(owner) => {
            let marker = NewInode::new(Kind::CharacterDevice, 0, owner);
            Some(Newborn::new(inodes, pass, from, marker).await?)
        }
        None => None,
    };
    loop {
        let plan = plan_move(inodes, pass, from, name, to, new_name, how.target);
        let Some(plan) = plan.await? else {
            return Ok(None);
        };
        for inode in plan.published() {
            collect(inode.clone()).await?;
        }
        prepare(inodes, pass, &plan).await?;
        let intent = if whiteout.is_some() {
            Intent::Grow
        } else if plan.target.is_none() && new_name.len() > name.len() {
            Intent::Stretch
        } else {
            Intent::Keep
        };
        let mut edit = Edit::begin(inodes, pass, intent).await?;
        let _locks = inodes.locks.lock_all(plan.locks()).await;
        if !directory::is_unchanged(inodes, pass, from, name, Some(&plan.source)).await?
            || !directory::is_unchanged(inodes, pass, to, new_name, plan.target.as_ref()).await?
        {
            continue;
        }
        check(inodes, pass, &plan).await?;
        let heir = match plan.replaced() {
            Some(replaced) => directory::another_name(inodes, pass, replaced).await?,
            None => None,
        };
        let unused_position = directory::listing_end(to);
        plan.apply(&mut edit, unused_position, heir, whiteout.as_ref());
        let committed = edit.commit().await;
        for (moved, _) in plan.moving().filter(|(it, _)| it.kind() == Kind::Directory) {
            inodes.known_paths.note_move(moved.id());
        }
        return committed.map(|()| plan.replaced().cloned());
    }
}

/// `None` if both names are of one inode, so that there is nothing to do.
async fn plan_move<'a>(
    inodes: &Inodes,
    pass: &Pass,
    from: &'a Inode,
    name: &[u8],
    to: &'a Inode,
    new_name: &'a [u8],
    on_target: OnTarget,
) -> Result<Option<Move<'a>>> {
    let source = directory::find(inodes, pass, from, name)
        .await?
        .ok_or(Error::NotFound)?;
    let target = directory::find(inodes, pass, to, new_name).await?;
    match (&target, on_target) {
        (Some(_), OnTarget::Refuse) => Err(Error::Exists),
        (None, OnTarget::Exchange) => Err(Error::NotFound),
        (Some(target), _) if target.entry.id == source.entry.id => Ok(None),
        _ => Ok(Some(Move {
            from,
            to,
            new_name,
            source,
            target,
            exchange: on_target == OnTarget::Exchange,
        })),
    }
}

/// Does what may wait, before any lock is held.
async fn prepare(inodes: &Inodes, pass: &Pass, plan: &Move<'_>) -> Result<()> {
    for inode in plan.published() {
        inodes.store.order_data(pass, inode).await?;
    }
    for (inode, destination) in plan.moving() {
        if inode.kind() == Kind::Directory && plan.changes_shape() {
            drop(directory::lineage(inodes, pass, destination).await);
        }
    }
    Ok(())
}

async fn check(inodes: &Inodes, pass: &Pass, plan: &Move<'_>) -> Result<()> {
    require_open_to(plan.to, plan.new_name)?;
    for (inode, destination) in plan.moving() {
        if plan.changes_shape() && inode.kind() == Kind::Directory {
            let above = directory::lineage(inodes, pass, destination).await?;
            if above.iter().any(|directory| directory.id() == inode.id()) {
                return Err(Error::invalid("a directory cannot move into itself"));
            }
            require_room_for_subdirectory(destination)?;
        }
    }
    match plan.replaced() {
        Some(replaced) => require_removable(replaced, plan.source.entry.kind == Kind::Directory),
        None => Ok(()),
    }
}

impl Move<'_> {
    /// Each inode that gets a new name, with the directory that it goes to.
    fn moving(&self) -> impl Iterator<Item = (&Inode, &Inode)> + Send {
        let partner = self.target.as_ref().filter(|_| self.exchange);
        let partner = partner.map(|partner| (&partner.inode, self.from));
        std::iter::once((&self.source.inode, self.to)).chain(partner)
    }

    /// Programs publish a finished file by renaming it. The new name may be free only because they
    /// moved the old version aside, so a free name counts too, except in another directory: the
    /// kernel lets one such rename run at a time, and its wait would hold up other classes.
    fn published(&self) -> impl Iterator<Item = &Inode> + Send {
        let publishes = self.from.id() == self.to.id() || self.target.is_some();
        let inodes = self.moving().map(|(inode, _)| inode);
        inodes.filter(move |inode| publishes && inode.kind() == Kind::File)
    }

    fn replaced(&self) -> Option<&Inode> {
        let replaced = self.target.as_ref().filter(|_| !self.exchange);
        replaced.map(|replaced| &replaced.inode)
    }

    fn changes_shape(&self) -> bool {
        self.from.id() != self.to.id()
            && self
                .moving()
                .any(|(inode, _)| inode.kind() == Kind::Directory)
    }

    fn locks(&self) -> Vec<InodeId> {
        let mut ids = vec![self.from.id(), self.to.id(), self.source.entry.id];
        ids.extend(self.target.as_ref().map(|target| target.entry.id));
        ids.extend(self.changes_shape().then_some(SHAPE_OF_TREE));
        ids
    }

    fn apply(
        &self,
        edit: &mut Edit,
        unused_position: u64,
        heir: Option<Place>,
        whiteout: Option<&Newborn>,
    ) {
        let Named { entry: old, inode } = &self.source;
        // Positions are kept where they can be, so that a listing under way meets a replaced name,
        // or a file that was renamed within its directory, exactly once.
        let position = match &self.target {
            Some(target) => target.entry.position,
            None if self.from.id() == self.to.id() && whiteout.is_none() => old.position,
            None => unused_position,
        };
        let (old_place, new_place) = (
            Place::new(self.from, old.position),
            Place::new(self.to, position),
        );

        edit.remove_entry(self.from, old);
        if let Some(target) = &self.target {
            edit.remove_entry(self.to, &target.entry);
            if self.exchange {
                edit.add_entry(
                    self.from,
                    &Entry::new(old.position, &old.name, &target.inode),
                );
                edit.move_link(&target.inode, new_place, old_place);
            } else {
                edit.remove_link(&target.inode, new_place, heir);
            }
        }
        edit.add_entry(self.to, &Entry::new(position, self.new_name, inode));
        edit.move_link(inode, old_place, new_place);
        if let Some(newborn) = whiteout {
            let marker = newborn.make(edit, Some(old_place));
            edit.add_entry(self.from, &Entry::new(old.position, &old.name, &marker));
        }
    }
}
