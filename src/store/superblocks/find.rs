//! What a device says of itself and its volume, or why it has nothing to say.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use uuid::Uuid;

use super::copies::read_blocks;
use crate::device::{QOSFS_VOLUME, foreign_content};
use crate::dispatch::Dispatcher;
use crate::store::layout::BLOCK;
use crate::store::layout::batch::{self, MAX_BATCH_BYTES};
use crate::store::layout::far_place::FarPlace;
use crate::store::layout::superblock::SuperblockCopy::{self, Far, First, Second};
use crate::store::layout::superblock::{
    COPY_BLOCKS, LOG_START_BLOCK, MAGIC, Rejection, Superblock,
};
use crate::store::{Error, Format, Result};

/// Enough of a log for the end of one batch and two whole ones.
pub(super) const LOG_SAMPLE: Range<u64> =
    LOG_START_BLOCK..LOG_START_BLOCK + 3 * MAX_BATCH_BYTES as u64 / BLOCK;

/// No superblock has these at offset 510, where format 1 has a tier and format 2 a generation's top
/// byte.
const BOOT_SECTOR_MARK: [u8; 2] = [0x55, 0xaa];

pub type Content = std::result::Result<Found, Absence>;

pub struct Found {
    pub device: Uuid,
    pub newest: Superblock,
    /// Of the copies that can be used.
    generations: Vec<(SuperblockCopy, u64)>,
}

/// Why a device has no superblock that can be used.
pub enum Absence {
    NoSignOfOne,
    Damaged,
    /// A volume was there, as its log shows.
    Overwritten,
    /// The device has this other content.
    Foreign(String),
    /// It has a superblock, and the signature of this other content. That may be a new use of the
    /// device, or only what a file has stored near its end.
    Covered(String),
}

impl Found {
    fn new(copy: SuperblockCopy, (newest, device): (Superblock, Uuid)) -> Self {
        Self {
            device,
            generations: vec![(copy, newest.generation)],
            newest,
        }
    }

    fn add(&mut self, copy: SuperblockCopy, (superblock, device): (Superblock, Uuid)) {
        if device == self.device {
            self.generations.push((copy, superblock.generation));
        }
    }

    pub fn generation_of(&self, copy: SuperblockCopy) -> Option<u64> {
        let found = self.generations.iter().find(|(other, _)| *other == copy);
        found.map(|(_, generation)| *generation)
    }

    /// Whether the far copy is all that is left.
    pub fn has_lost_its_start(&self) -> bool {
        self.generations.iter().all(|(copy, _)| *copy == Far)
    }

    /// A copy that is only behind, or whose turn has not come, as after a crash, is not damaged.
    pub fn is_damaged(&self, copy: SuperblockCopy) -> bool {
        let is_behind = |generation| generation < self.newest.generation;
        let is_expected = self.newest.block_of(self.device, copy).is_some()
            && !(copy == Far && self.generation_of(Second).is_some_and(is_behind));
        is_expected && self.generation_of(copy).is_none()
    }
}

impl Absence {
    /// For a device that was named with none that holds a volume.
    pub fn refusal(&self, name: &str) -> Error {
        let remedy = match self {
            Self::NoSignOfOne => "check the name. Only one that never held any needs `qosfs mkfs`",
            Self::Foreign(_) => "check the name",
            // Enlarging gets round a signature at the end, where erasing one could damage a file.
            Self::Covered(_) => {
                "check the name. To get that volume back, copy the device to an image, run \
                 `truncate -s +4M` and `wipefs --all` on the copy, and give the copy to \
                 `qosfs fsck --repair` in the device's place"
            }
            Self::Damaged | Self::Overwritten => {
                "keep it as it is, and restore the files from a backup to another device"
            }
        };
        Error::Unusable(format!("{name} {self}; {remedy}"))
    }
}

impl fmt::Display for Absence {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::NoSignOfOne => "holds no qosfs volume",
            Self::Damaged => "has no copy of its superblock that is whole",
            Self::Overwritten => "has the log of a qosfs volume, whose superblocks are overwritten",
            Self::Foreign(content) => {
                return write!(formatter, "holds no qosfs volume: it now holds {content}");
            }
            Self::Covered(content) => {
                return write!(
                    formatter,
                    "has a superblock of a qosfs volume, but by its signature now holds {content}"
                );
            }
        })
    }
}

/// Reads the two copies in the first MiB and nothing else, so it suits a scan of every device.
pub async fn read_start(dispatcher: &Arc<Dispatcher>) -> Result<Content> {
    let (mut found, mut absence) = (None::<Found>, Ok(Absence::NoSignOfOne));
    let mut lacks_magic = false;
    for (copy, block) in [First, Second].into_iter().zip(COPY_BLOCKS) {
        let read = read_blocks(dispatcher, block, 1).await;
        if let (First, Ok(block)) = (copy, &read) {
            // sfdisk keeps the start of the first sector, where it expects boot code.
            if block.starts_with(&MAGIC) && block[510..512] == BOOT_SECTOR_MARK {
                return Ok(Err(Absence::Covered("a partition table".into())));
            }
            lacks_magic = !block.starts_with(&MAGIC);
        }
        match (read.map(|block| Superblock::decode(&block)), &mut found) {
            // The first copy is written first, so it is the newer one whenever it is whole.
            (Ok(Ok(decoded)), None) => found = Some(Found::new(copy, decoded)),
            (Ok(Ok(decoded)), Some(found)) => found.add(copy, decoded),
            (Ok(Err(Rejection::NotQosfs)), _) => {}
            (Ok(Err(rejection)), _) => {
                refuse_if_newer(dispatcher, rejection)?;
                absence = absence.and(Ok(Absence::Damaged));
            }
            (Err(error), _) => absence = Err(error),
        }
    }
    let Some(found) = found else {
        return absence.map(Err);
    };
    // Partitioning leaves the second copy alone, and healing from it would destroy the new content.
    let other = lacks_magic.then(|| other_content(dispatcher)).flatten();
    Ok(other.map(Absence::Covered).map_or(Ok(found), Err))
}

/// Reads every copy, and searches for the far one if the others are gone.
pub async fn read(dispatcher: &Arc<Dispatcher>) -> Result<Content> {
    let absence = match read_start(dispatcher).await {
        Ok(Ok(mut found)) => {
            if let Some(block) = found.newest.block_of(found.device, Far)
                && let Ok(block) = read_blocks(dispatcher, block, 1).await
                && let Ok(decoded) = Superblock::decode(&block)
            {
                found.add(Far, decoded);
            }
            return Ok(Ok(found));
        }
        Ok(Err(covered @ Absence::Covered(_))) => return Ok(Err(covered)),
        Ok(Err(absence)) => Ok(absence),
        Err(unreadable @ Error::Device(_)) => Err(unreadable),
        Err(too_new) => return Err(too_new),
    };
    let log = sample_of_log(dispatcher).await;
    let far_copy = search(dispatcher, log.as_deref()).await;
    // Another file system leaves the far copy alone for as long as it does not need the block.
    if let Some(content) = other_content(dispatcher) {
        return Ok(Err(match far_copy {
            Ok(Some(_)) => Absence::Covered(content),
            _ => Absence::Foreign(content),
        }));
    }
    Ok(match far_copy? {
        Some(found) => Ok(found),
        None if log.is_some() && matches!(absence, Ok(Absence::NoSignOfOne)) => {
            Err(Absence::Overwritten)
        }
        None => Err(absence?),
    })
}

/// `None` unless it has batches, of whatever volume.
pub(super) async fn sample_of_log(dispatcher: &Arc<Dispatcher>) -> Option<Bytes> {
    let blocks = LOG_SAMPLE.end - LOG_SAMPLE.start;
    let sample = read_blocks(dispatcher, LOG_SAMPLE.start, blocks).await;
    sample.ok().filter(|sample| batch::has_any(sample))
}

/// The far copy of the volume that had the device last.
async fn search(dispatcher: &Arc<Dispatcher>, log: Option<&[u8]>) -> Result<Option<Found>> {
    let reads: Vec<_> = FarPlace::among(0..u64::MAX)
        .map(|place| (place.block(), read_blocks(dispatcher, place.block(), 1)))
        .collect();
    let (mut copies, mut rejections) = (Vec::new(), Vec::new());
    for (block, read) in reads {
        match read.await.map(|bytes| Superblock::decode(&bytes)) {
            // A file may hold an image of a volume, whose superblocks name other places.
            Ok(Ok((superblock, device))) if superblock.block_of(device, Far) == Some(block) => {
                copies.push((superblock, device));
            }
            Ok(Err(rejection)) => rejections.push(rejection),
            Ok(Ok(_)) | Err(_) => {}
        }
    }
    // A release that knows only format 1 makes its volume without erasing a far copy.
    copies.retain(|(superblock, _)| log.is_none_or(|log| batch::has_salted(superblock.salt, log)));
    // A volume clears all the places within its size, so an earlier volume's copy can only be
    // farther. One of its own can be nearer, where a crash has interrupted a move.
    let Some((_, device)) = copies.first().cloned() else {
        let refuse = |rejection| refuse_if_newer(dispatcher, rejection);
        return rejections.into_iter().try_for_each(refuse).map(|()| None);
    };
    let own = copies.into_iter().filter(|(_, other)| *other == device);
    let newest = own.max_by_key(|(superblock, _)| superblock.generation);
    Ok(newest.map(|decoded| Found::new(Far, decoded)))
}

fn other_content(dispatcher: &Dispatcher) -> Option<String> {
    let content = foreign_content(&**dispatcher.device()).ok()??;
    (content != QOSFS_VOLUME).then_some(content)
}

fn refuse_if_newer(dispatcher: &Dispatcher, rejection: Rejection) -> Result<()> {
    let cause = match rejection {
        Rejection::UnknownVersion(version) => format!(
            "has format version {version}, and this qosfs reads up to version {}",
            Format::NEWEST.number()
        ),
        Rejection::UnknownFeatures(bits) => {
            format!("uses features that this qosfs does not know (bits {bits:#x})")
        }
        Rejection::NotQosfs | Rejection::Damaged => return Ok(()),
    };
    let name = dispatcher.device().name();
    Err(Error::Unusable(format!(
        "{name} {cause}; use a newer qosfs"
    )))
}
