//! Looking at a volume as a whole: its files, its structures and its space.

use std::sync::Arc;

use super::machine::{Machine, Mount, run};
use super::scenario::MIB;
use super::survey::walk;
use crate::backend::{self, Backend, Error, Kind};
use crate::device::{BLOCK_BYTES, Device, Media};
use crate::fs::{self, OpenFile, Report};
use crate::runtime::{Runtime, SECOND};
use crate::store::{self, Payload};
use crate::testing::model::{Operation, Subject, Target, Tree};
use crate::testing::volume::resolve;
use crate::throttle::Pass;

/// Two trees of one node each, with two copies of 16 KiB.
const EMPTY_TREES_BYTES: u64 = 64 << 10;

pub fn tree(mount: &Mount) -> backend::Result<Tree> {
    mount.run(Subject::new(mount.fs.clone(), Pass::default()).tree())
}

pub fn apply(mount: &Mount, operation: Operation) -> backend::Result<Vec<u8>> {
    mount.run(Subject::new(mount.fs.clone(), Pass::default()).apply(&operation))
}

/// Makes the file, and syncs nothing.
pub fn write_file(mount: &Mount, path: &str, len: usize, seed: u64) -> backend::Result<()> {
    let (path, to) = (path.to_owned(), Target::Path(path.to_owned()));
    apply(
        mount,
        Operation::Create {
            path,
            kind: Kind::File,
        },
    )?;
    apply(
        mount,
        Operation::Write {
            to,
            offset: 0,
            len,
            seed,
        },
    )
    .map(drop)
}

pub fn sync_file(mount: &Mount, path: &str) -> backend::Result<()> {
    let of = Target::Path(path.to_owned());
    apply(mount, Operation::Sync { of }).map(drop)
}

pub fn sync_all(mount: &Mount) {
    mount.run(mount.store().sync_all(&Pass::default())).unwrap();
}

pub fn remove_file(mount: &Mount, path: &str) {
    let path = path.to_owned();
    apply(mount, Operation::Unlink { path }).unwrap();
}

/// A machine whose devices all start with so many zeros.
pub fn overwrite_start(mut media: Vec<Media>, bytes: u64) -> Machine {
    for media in &mut media {
        let used = media.blocks().map(|(offset, _)| offset);
        for offset in used.take_while(|at| *at < bytes).collect::<Vec<_>>() {
            media.write(offset, &[0; BLOCK_BYTES]);
        }
    }
    Machine::holding(media)
}

/// Makes a file that leaves `room_bytes`, of zeros since they take the simulation no memory.
pub fn fill(mount: &Mount, path: &str, room_bytes: u64) {
    let (pass, zeros) = (Pass::default(), vec![0; MIB as usize]);
    write_file(mount, path, 0, 0).unwrap();
    let file = OpenFile::new(mount.run(resolve(&mount.fs, &pass, path)).unwrap());
    for step in [MIB, 16 << 10, 4096] {
        while room_bytes == 0 || mount.store().usage().available_bytes > room_bytes + step {
            let payload = Payload::new(file.inode().status().size, &zeros[..step as usize]);
            match mount.run(mount.fs.write(&pass, &file, payload)) {
                Err(Error::Storage(store::Error::NoSpace)) => break,
                written => written.unwrap(),
            }
        }
    }
}

pub fn fsck(devices: Vec<Arc<dyn Device>>, repair: bool) -> backend::Result<Report> {
    let runtime = Runtime::simulated(0);
    let report = run(&runtime, fs::check(&runtime, devices, repair, &|_| true));
    runtime.shut_down();
    report
}

pub fn assert_clean(devices: Vec<Arc<dyn Device>>) {
    assert_eq!(fsck(devices, false).unwrap().remaining, []);
}

/// Deletes everything. The volume then has to be as empty as a new one, in memory and on the devices.
pub fn assert_no_leak(machine: &Machine, mount: Mount) {
    let store = mount.store();
    for snapshot in store.snapshots() {
        mount.run(store.delete_snapshot(&snapshot.name)).unwrap();
    }
    for found in mount.run(walk(&mount.fs)).into_iter().rev() {
        mount.run(found.remove(&mount.fs)).unwrap();
    }
    mount.run(store.wait_for_sweeper()).unwrap();
    mount.run(store.wait_for_reaper()).unwrap();
    mount.run(store.checkpoint()).unwrap();
    // A move between tiers that was under way gives back the space that it had set aside.
    mount.run(mount.runtime.sleep(60 * SECOND));
    let usage = store.usage();
    assert_eq!(
        (
            usage.objects,
            store.allocated_bytes(),
            store.granted_bytes()
        ),
        (1, EMPTY_TREES_BYTES, 0),
        "something has leaked"
    );
    let stats = store.readout();
    let classes = stats.usage.values().filter(|class| class.parent.is_none());
    let charged = classes.fold((0, 0), |sum, it| (sum.0 + it.files, sum.1 + it.used_bytes));
    assert_eq!(
        (charged, stats.snapshots.unwrap_or_default()),
        ((1, 0), Default::default())
    );
    mount.close().unwrap();
    assert_clean(machine.as_devices());
    let mount = Mount::read_only(machine.as_devices()).unwrap();
    let (store, stored) = (mount.store(), mount.store().usage());
    assert_eq!(
        (stored.objects, store.allocated_bytes()),
        (1, EMPTY_TREES_BYTES)
    );
    // Format 1 does not record how much of its tree is items other than extents.
    if store.format_version() != store::Format::One {
        assert_eq!(stored, usage);
    }
}
