//! Volumes whose structures are wrong though their checksums are right. Any call may fail on one,
//! but none may panic or hang.

use super::*;
use crate::backend::{
    self, Allocation, Backend, Changes, InodeId, Kind, LoadedInode, NewInode, Owner, Rename,
    SetXattr, nothing_mapped,
};
use crate::fs::{self, FileSystem, OpenFile};
use crate::store::{self, Payload};
use crate::testing::durability::inspect::{assert_no_leak, fsck};
use crate::testing::durability::survey::{Found, describe, walk, walk_below};
use crate::testing::forge;
use crate::testing::seeds::for_each_seed;
use crate::throttle::Pass;

async fn read(fs: &FileSystem, found: &Found) -> backend::Result<()> {
    fs.path(&Pass::default(), &found.inode).await?;
    describe(fs, &found.inode).await.map(drop)
}

async fn change(fs: &FileSystem, found: &Found) -> backend::Result<()> {
    let (
        pass,
        Found {
            directory,
            name,
            inode,
            ..
        },
    ) = (&Pass::default(), found);
    fs.set_xattr(pass, inode, b"trusted.new", b"value", SetXattr::default())
        .await?;
    match inode.kind() {
        Kind::File => {
            let file = OpenFile::new(inode.clone());
            for offset in [100, inode.status().size] {
                fs.write(pass, &file, Payload::new(offset, &[1; 5000]))
                    .await?;
            }
            fs.allocate(
                pass,
                &file,
                3000,
                10_000,
                Allocation::Zero { keep_size: false },
            )
            .await?;
            let changes = Changes {
                size: Some(6000),
                permissions: Some(0o600),
                ..Changes::default()
            };
            fs.change(pass, inode, &changes).await?;
            fs.link(pass, inode, directory, &[name, &b"+"[..]].concat())
                .await
        }
        Kind::Directory => {
            let new = NewInode::new(Kind::Directory, 0o755, Owner::default());
            let child = fs.create(pass, inode, b"new", &new).await?;
            fs.create(pass, &child, b"new", &new).await?;
            fs.rename(
                pass,
                (&child, b"new"),
                (inode, b"moved"),
                Rename::default(),
                nothing_mapped,
            )
            .await
            .map(drop)
        }
        _ => Ok(()),
    }
}

/// Says whether every call succeeded.
fn survives_use(media: Vec<Media>) -> bool {
    let Ok(mount) = Machine::holding(media).mount() else {
        return false;
    };
    let (fs, mut outcomes) = (&mount.fs, Vec::new());
    for found in mount.run(walk(fs)) {
        outcomes.extend([mount.run(read(fs, &found)), mount.run(change(fs, &found))]);
    }
    for found in mount.run(walk_below(fs, "", InodeId::SNAPSHOTS)) {
        outcomes.push(mount.run(read(fs, &found)));
    }
    for snapshot in fs.store().snapshots() {
        let store = fs.store();
        let deleted = mount.run(async {
            store.exclusive_bytes(&Pass::default(), &snapshot).await?;
            store.delete_snapshot(&snapshot.name).await?;
            store.wait_for_sweeper().await
        });
        outcomes.push(deleted.map_err(Into::into));
    }
    outcomes.push(mount.run(fs.store().checkpoint()).map_err(Into::into));
    assert!(fs.store().usage().available_bytes <= fs.store().usage().total_bytes);
    for found in mount.run(walk(fs)).into_iter().rev() {
        outcomes.push(mount.run(found.remove(fs)));
    }
    mount.close().is_ok() && outcomes.iter().all(Result::is_ok)
}

/// Unless `fsck` cannot tell what volume it is, a repair leaves only data that is lost.
fn assert_repairable(machine: Machine) {
    let report = match fsck(machine.as_devices(), true) {
        Err(backend::Error::Storage(store::Error::Unusable(_))) => return,
        report => report.unwrap(),
    };
    let is_lost = |finding: &fs::Finding| finding.repair == store::Repair::Impossible;
    assert!(report.remaining.iter().all(is_lost), "{report:?}");
    let mount = machine.mount().unwrap();
    for found in mount.run(walk(&mount.fs)) {
        match mount.run(read(&mount.fs, &found)) {
            Ok(()) | Err(backend::Error::Storage(store::Error::DamagedData { .. })) => {}
            Err(error) => panic!("{}: {error}, after {report:?}", found.path),
        }
    }
    assert_no_leak(&machine, mount);
}

#[test]
fn a_forged_volume_gives_errors_and_neither_panics_nor_hangs() {
    let whole = Format::ALL.map(super::fixture::fixture);
    assert!(whole.iter().cloned().all(survives_use));
    for_each_seed(6, |seed| {
        forge_and_use(&whole[seed as usize % whole.len()], seed)
    });
}

#[test]
fn a_log_that_frees_free_blocks_is_repaired() {
    forge_and_use(&super::fixture::fixture(Format::One), 486);
}

fn forge_and_use(whole: &[Media], seed: u64) {
    let mut media = whole.to_vec();
    forge::damage(&mut media, &mut fastrand::Rng::with_seed(seed));
    survives_use(media.clone());
    drop(Machine::holding(media.clone()).roll_back("checkpointed"));
    assert_repairable(Machine::holding(media));
}
