//! Writes the copies of a superblock, in an order that no crash can turn into a loss of all of them.

use std::sync::Arc;

use bytes::Bytes;

use crate::config::ClassId;
use crate::dispatch::{Dispatcher, Write};
use crate::qos::{Tag, Urgency};
use crate::store::error::Result;
use crate::store::layout::BLOCK;
use crate::store::layout::superblock::Superblock;
use crate::store::layout::superblock::SuperblockCopy::{self, Far, First, Second};
use crate::store::pool::{Disk, Pending, Pool, finish_all};

pub const TAG: Tag = Tag {
    class: ClassId::MAINTENANCE,
    urgency: Urgency::Immediate,
    stream: None,
};

/// Each round ends in a flush of every device, so that a torn write always leaves a whole copy.
const ROUNDS: &[&[SuperblockCopy]] = &[&[First], &[Second, Far]];
/// A new place is empty until its round. The second copy waits, and so shows whether that has come.
const ROUNDS_FOR_A_NEW_PLACE: &[&[SuperblockCopy]] = &[&[First], &[Far], &[Second]];

/// The pool still has the members as they were before `superblock`, and any that joins with it.
///
/// `tag` pays on the log's device, which every change uses. On the others `maintenance` does, or a
/// class would have debts, and so have to wait, at devices that hold nothing of its own.
pub async fn write(pool: &Pool, tag: Tag, superblock: &Superblock) -> Result<()> {
    // A joining device comes last. Were it alone to have this generation, the others could be
    // mounted without it and make a different one of the same number.
    let (mut present, mut joining, mut rounds) = (Vec::new(), Vec::new(), ROUNDS);
    for member in &superblock.members {
        let disk = pool.disk(member.id)?;
        let joins = member.joined == superblock.generation;
        if member.far_place != disk.member.far_place.filter(|_| !joins) {
            rounds = ROUNDS_FOR_A_NEW_PLACE;
        }
        if joins { &mut joining } else { &mut present }.push(disk);
    }
    let tag_on = |disk: &Disk| match disk.member.id == superblock.log_device {
        true => tag,
        false => Tag::new(ClassId::MAINTENANCE, tag.urgency),
    };
    for copies in rounds {
        for group in [&present, &joining] {
            let write = |disk| write_copies(disk, tag_on(disk), superblock, copies);
            finish_all(group.iter().map(write).collect()).await?;
        }
    }
    Ok(())
}

/// Leaves out the far copy if `superblock` has no place for it.
pub fn write_copies(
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
pub(super) fn read_blocks(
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
