//! Reading and writing the copies of the superblock.

use std::sync::Arc;

use uuid::Uuid;

use super::layout::BLOCK;
use super::layout::superblock::{COPY_BLOCKS, Rejection, Superblock};
use super::pool::{Disk, Pending, Pool, finish_all};
use super::{Error, Format, Result};
use crate::config::ClassId;
use crate::device::{BLOCK_BYTES, QOSFS_VOLUME, foreign_content};
use crate::dispatch::{Dispatcher, Write};
use crate::qos::{Tag, Urgency};

pub(super) const TAG: Tag = Tag {
    class: ClassId::MAINTENANCE,
    urgency: Urgency::Immediate,
    stream: None,
};

/// What one device says of itself and its volume.
pub(super) struct Found {
    pub device: Uuid,
    pub newest: Superblock,
    /// The generation of each copy that can be used.
    pub generations: [Option<u64>; 2],
}

pub(super) async fn read(dispatcher: &Arc<Dispatcher>) -> Result<Found> {
    let device = dispatcher.device();
    let mut copies = Vec::new();
    let mut rejections = Vec::new();
    let mut failure = None;
    for (copy, block) in COPY_BLOCKS.into_iter().enumerate() {
        if (block + 1) * BLOCK > device.size_bytes() {
            break;
        }
        let mut read = Pending::on(dispatcher, "a read", |dispatcher| {
            dispatcher.read(TAG, block * BLOCK, BLOCK_BYTES)
        });
        match read.finish().await.map(|bytes| Superblock::decode(&bytes)) {
            Ok(Ok(decoded)) => copies.push((copy, decoded)),
            Ok(Err(rejection)) => rejections.push(rejection),
            Err(error) => failure = Some(error),
        }
    }
    let unusable = |cause: String| Err(Error::Unusable(format!("{} {cause}", device.name())));
    for rejection in &rejections {
        match rejection {
            Rejection::UnknownVersion(version) => {
                return unusable(format!(
                    "has format version {version}, and this qosfs reads up to version {}; use a newer qosfs",
                    Format::NEWEST.number()
                ));
            }
            Rejection::UnknownFeatures(bits) => {
                return unusable(format!(
                    "uses features that this qosfs does not know (bits {bits:#x}); use a newer qosfs"
                ));
            }
            Rejection::NotQosfs | Rejection::Damaged => {}
        }
    }
    // The first copy is written first, so it is the newer one whenever it is whole.
    let Some((_, (newest, uuid))) = copies.first().cloned() else {
        return match failure {
            Some(error) => Err(error),
            None if rejections.contains(&Rejection::Damaged) => unusable(
                "has no copy of its superblock that is whole; restore the volume from a backup"
                    .into(),
            ),
            None => unusable(
                "holds no qosfs volume; check the name, or make one with `qosfs mkfs`".into(),
            ),
        };
    };
    // Partitioning leaves the second copy alone, and healing from it would destroy the new content.
    if rejections.contains(&Rejection::NotQosfs)
        && copies[0].0 > 0
        && let Ok(Some(content)) = foreign_content(&**device)
        && content != QOSFS_VOLUME
    {
        return unusable(format!(
            "had a qosfs volume and now holds {content}; check the name, or remove that with \
             `wipefs --all` if it is the volume that you want"
        ));
    }
    let mut generations = [None; 2];
    for (copy, (superblock, _)) in copies.iter().filter(|(_, (_, other))| *other == uuid) {
        generations[*copy] = Some(superblock.generation);
    }
    Ok(Found {
        device: uuid,
        newest,
        generations,
    })
}

/// One copy on every device, and only then the other, so that a torn write always leaves one.
pub(super) async fn write(pool: &Pool, tag: Tag, superblock: &Superblock) -> Result<()> {
    let disks = superblock
        .members
        .iter()
        .map(|member| pool.disk(member.id))
        .collect::<Result<Vec<_>>>()?;
    // A joining device comes last. Were it alone to have this generation, the others could be
    // mounted without it and make a different one of the same number.
    let (joining, settled): (Vec<_>, Vec<_>) = disks
        .iter()
        .partition(|disk| disk.member.joined == superblock.generation);
    for copy in 0..COPY_BLOCKS.len() {
        for group in [&settled, &joining] {
            finish_all(
                group
                    .iter()
                    .map(|disk| write_copy(disk, tag, superblock, copy))
                    .collect(),
            )
            .await?;
        }
    }
    Ok(())
}

pub(super) fn write_copy(
    disk: &Disk,
    tag: Tag,
    superblock: &Superblock,
    copy: usize,
) -> Pending<()> {
    let write = Write {
        offset: COPY_BLOCKS[copy] * BLOCK,
        pieces: vec![superblock.encode(disk.member.uuid)],
    };
    disk.barrier(tag, vec![write])
}
