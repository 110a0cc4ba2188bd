//! Reading and writing the copies of the superblock.
//!
//! Two copies lie in a device's first MiB. Format 2 adds a far one, which every checkpoint writes
//! as well and which is believed only when both of the others are gone.

mod erase;
mod find;

use std::sync::Arc;

use bytes::Bytes;

pub(super) use self::erase::{erase, erase_far_copies};
pub(super) use self::find::{Absence, Found, read, read_start};
use super::Result;
use super::layout::BLOCK;
use super::layout::superblock::Superblock;
use super::layout::superblock::SuperblockCopy::{self, Far, First, Second};
use super::pool::{Disk, Pending, Pool, finish_all};
use crate::config::ClassId;
use crate::dispatch::{Dispatcher, Write};
use crate::qos::{Tag, Urgency};

pub(super) const TAG: Tag = Tag {
    class: ClassId::MAINTENANCE,
    urgency: Urgency::Immediate,
    stream: None,
};

/// Each round ends in a flush of every device, so that a torn write always leaves a whole copy.
const ROUNDS: &[&[SuperblockCopy]] = &[&[First], &[Second, Far]];
/// A new place is empty until its round. The second copy waits, and so shows whether that has come.
const ROUNDS_FOR_A_NEW_PLACE: &[&[SuperblockCopy]] = &[&[First], &[Far], &[Second]];

/// The pool still has the members as they were before `superblock`, and any that joins with it.
pub(super) async fn write(pool: &Pool, tag: Tag, superblock: &Superblock) -> Result<()> {
    // A joining device comes last. Were it alone to have this generation, the others could be
    // mounted without it and make a different one of the same number.
    let (mut settled, mut joining, mut rounds) = (Vec::new(), Vec::new(), ROUNDS);
    for member in &superblock.members {
        let disk = pool.disk(member.id)?;
        let joins = member.joined == superblock.generation;
        if member.far_place != disk.member.far_place.filter(|_| !joins) {
            rounds = ROUNDS_FOR_A_NEW_PLACE;
        }
        if joins { &mut joining } else { &mut settled }.push(disk);
    }
    for copies in rounds {
        for group in [&settled, &joining] {
            let write = |disk| write_copies(disk, tag, superblock, copies);
            finish_all(group.iter().map(write).collect()).await?;
        }
    }
    Ok(())
}

/// Leaves out the far copy if `superblock` has no place for it.
pub(super) fn write_copies(
    disk: &Disk,
    tag: Tag,
    superblock: &Superblock,
    copies: &[SuperblockCopy],
) -> Pending<()> {
    let (device, encoded) = (disk.member.uuid, superblock.encode(disk.member.uuid));
    let write = |copy: &SuperblockCopy| {
        Some(Write {
            offset: superblock.block_of(device, *copy)? * BLOCK,
            pieces: vec![encoded.clone()],
        })
    };
    disk.barrier(tag, copies.iter().filter_map(write).collect())
}

/// Starts the read at once. What lies past the device's end is empty.
fn read_blocks(
    dispatcher: &Arc<Dispatcher>,
    first: u64,
    blocks: u64,
) -> impl Future<Output = Result<Bytes>> + use<> {
    let is_there = (first + blocks) * BLOCK <= dispatcher.device().size_bytes();
    let read = is_there.then(|| {
        Pending::on(dispatcher, "a read", |dispatcher| {
            dispatcher.read(TAG, first * BLOCK, (blocks * BLOCK) as usize)
        })
    });
    async move {
        match read {
            Some(mut read) => read.finish().await,
            None => Ok(Bytes::new()),
        }
    }
}
