//! Writes scattered files anew, in the class `maintenance`.

use serde::{Deserialize, Serialize};

use super::directory;
use super::inodes::{Inode, Inodes};
use super::walk::Walk;
use crate::backend::{InodeId, Result};
use crate::config::ClassId;
use crate::store::{self, Meter, Watcher};
use crate::throttle::Pass;

/// Each is judged by itself, so a large file with one busy part has only that part rewritten.
const WINDOW_BYTES: u64 = 8 << 20;
/// Even a new file has one, where one run of free space ends and the next begins.
const TOLERATED_SEEKS: u64 = 1;

#[derive(Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Defragmented {
    pub files: u64,
    pub rewritten_files: u64,
    /// Of the parts that were rewritten.
    pub seeks_before: u64,
    pub seeks_after: u64,
    /// The files that are left as they are because of damage, each with the cause.
    pub damaged: Vec<String>,
}

/// Defragments a file, or all below a directory. Contents and times stay as they are.
/// With `all`, it rewrites what is not scattered too.
pub async fn defragment(
    inodes: &Inodes,
    top: InodeId,
    all: bool,
    watcher: Watcher<'_>,
) -> Result<Defragmented> {
    let pass = &Pass::of(ClassId::MAINTENANCE);
    let top_inode = inodes.load(pass, top).await?;
    directory::require_in_present(&top_inode)?;
    let (mut total_bytes, mut files) = (0u64, Walk::below(top));
    while let Some(file) = files.next_file(inodes, pass).await? {
        total_bytes = total_bytes.saturating_add(file.status().size);
        Meter::new(watcher, "listing", 0).advance(0)?;
    }
    let mut meter = Meter::new(watcher, "defragmenting", total_bytes);
    let (mut outcome, mut files) = (Defragmented::default(), Walk::below(top));
    while let Some(file) = files.next_file(inodes, pass).await? {
        outcome.files += 1;
        match defragment_file(inodes, pass, &file, all, &mut meter, &mut outcome).await {
            Err(error @ (store::Error::DamagedData { .. } | store::Error::DamagedMetadata(_))) => {
                outcome.damaged.push(format!(
                    "{}: {error}",
                    directory::describe(inodes, pass, &file).await
                ));
            }
            other => other?,
        }
    }
    inodes.store.sync(pass, &top_inode).await?;
    Ok(outcome)
}

async fn defragment_file(
    inodes: &Inodes,
    pass: &Pass,
    file: &Inode,
    all: bool,
    meter: &mut Meter<'_>,
    outcome: &mut Defragmented,
) -> store::Result<()> {
    let (size, mut done) = (file.status().size, 0);
    let mut rewritten = Vec::new();
    while let Some(data) = inodes
        .store
        .seek_data(pass, file, done)
        .await?
        .filter(|data| *data < size)
    {
        let start = data - data % WINDOW_BYTES;
        let window = start..size.min(start + WINDOW_BYTES);
        let seeks = inodes.store.seeks_within(pass, file, &window).await?;
        if all || seeks > TOLERATED_SEEKS {
            inodes
                .store
                .rewrite(pass, file, start, WINDOW_BYTES)
                .await?;
            outcome.seeks_before += seeks;
            rewritten.push(window.clone());
        }
        meter.advance(window.end - done)?;
        done = window.end;
    }
    outcome.rewritten_files += u64::from(!rewritten.is_empty());
    for window in rewritten {
        outcome.seeks_after += inodes.store.seeks_within(pass, file, &window).await?;
    }
    meter.advance(size - done)
}

#[cfg(test)]
mod tests {
    use crate::backend::{Backend, LoadedInode};
    use crate::testing::volume::{noise, with_volume};

    #[test]
    fn only_what_is_scattered_is_rewritten_and_nothing_that_a_user_sees_changes() {
        with_volume(0, async |volume| {
            let directory = volume.directory("/d").await;
            let mut expected = noise(1, 10 << 20);
            let file = volume.file("/d/scattered", &expected).await;
            volume.file("/d/whole", &noise(2, 2 << 20)).await;
            volume.fs.store().sync_all(&volume.pass).await.unwrap();
            for offset in (0..100).map(|index| 4096 + index * 80 * 1024) {
                expected[offset..offset + 4096].fill(7);
                volume.write(&file, offset as u64, &[7; 4096]).await;
            }
            volume.fs.sync(&volume.pass, &file).await.unwrap();
            let (before, written) = (
                [&directory, &file].map(LoadedInode::metadata),
                volume.device.counts().written_bytes,
            );

            let outcome = volume
                .fs
                .defragment(directory.id(), false, &|_| true)
                .await
                .unwrap();
            assert_eq!(
                (outcome.files, outcome.rewritten_files, outcome.seeks_before),
                (2, 1, 200)
            );
            assert!(outcome.seeks_after <= 1, "{outcome:?}");
            assert!((8 << 20..9 << 20).contains(&(volume.device.counts().written_bytes - written)));
            assert_eq!([&directory, &file].map(LoadedInode::metadata), before);
            assert_eq!(
                volume
                    .fs
                    .defragment(file.id(), false, &|_| true)
                    .await
                    .unwrap()
                    .rewritten_files,
                0
            );
            assert!(
                volume
                    .remount()
                    .await
                    .contents("/d/scattered")
                    .await
                    .unwrap()
                    == expected
            );
        });
    }
}
