//! What snapshots show, and what they cost in space and in I/O.

mod costs;
mod full;
mod upkeep;

use std::collections::BTreeSet;

use super::*;
use crate::backend::{self, Allocation, Backend, Error, InodeId, Kind, OnTarget};
use crate::fs::{FileSystem, Inode};
use crate::qos::Direction;
use crate::runtime::SECOND;
use crate::store::{self, Repair};
use crate::testing::durability::inspect::*;
use crate::testing::durability::machine::Outage;
use crate::testing::durability::scenario::Scenario;
use crate::testing::model::{Operation, Subject, Target, Tree};
use crate::testing::volume::{noise, resolve};
use crate::throttle::Pass;

const PAGE: u64 = 4096;

fn take(mount: &Mount, name: &str) {
    mount.run(mount.fs.take_snapshot(name)).unwrap();
}

/// Returns once its space is back.
fn delete(mount: &Mount, name: &str) {
    mount.run(mount.fs.delete_snapshot(name)).unwrap();
    mount.run(mount.store().wait_for_sweeper()).unwrap();
}

fn inode_in(mount: &Mount, snapshot: &str, names: &[&str]) -> backend::Result<Inode> {
    let pass = &Pass::default();
    let mut inode = mount.run(mount.fs.inode(pass, InodeId::SNAPSHOTS))?;
    for name in [snapshot].iter().chain(names) {
        inode = mount.run(mount.fs.lookup(pass, &inode, name.as_bytes()))?;
    }
    Ok(inode)
}

fn tree_of(mount: &Mount, snapshot: &str) -> Tree {
    let root = inode_in(mount, snapshot, &[]).unwrap().id();
    let subject = Subject::new(mount.fs.clone(), Pass::default());
    mount.run(subject.tree_below(String::new(), root)).unwrap()
}

fn overwrite(mount: &Mount, path: &str, offset: u64, len: u64, seed: u64) -> backend::Result<()> {
    let (to, len) = (Target::Path(path.into()), len as usize);
    let write = Operation::Write {
        to,
        offset,
        len,
        seed,
    };
    apply(mount, write).map(drop)
}

fn exclusive_bytes(mount: &Mount) -> Vec<u64> {
    let list = mount
        .run(mount.fs.list_snapshots(&Pass::default()))
        .unwrap();
    list.iter().map(|it| it.exclusive_bytes).collect()
}

fn settled_bytes(mount: &Mount) -> u64 {
    sync_all(mount);
    mount.run(mount.store().wait_for_reaper()).unwrap();
    mount.run(mount.store().checkpoint()).unwrap();
    mount.store().allocated_bytes()
}

fn requests(machine: &Machine) -> u64 {
    let counts = machine.devices[0].counts();
    counts.reads + counts.writes
}

/// A file whose even pages are in the snapshot `then` alone, and whose odd pages are shared with it.
fn half_overwritten(mount: &Mount) -> Tree {
    write_file(mount, "/file", 4 * MIB as usize, 1).unwrap();
    take(mount, "then");
    for offset in (0..4 * MIB).step_by(2 * PAGE as usize) {
        overwrite(mount, "/file", offset, PAGE, offset).unwrap();
    }
    sync_all(mount);
    tree_of(mount, "then")
}

fn is_no_space<T>(result: backend::Result<T>) -> bool {
    match result {
        Err(Error::Storage(store::Error::NoSpace)) => true,
        other => other.map(|_| false).unwrap(),
    }
}

#[test]
fn what_was_dirty_at_the_instant_is_in_the_snapshot_whatever_happens_to_it_next() {
    // Its device takes time.
    let scenario = Scenario::short(Format::NEWEST, &[Tier::Slow]);
    let machine = Machine::new(&scenario, &mut fastrand::Rng::with_seed(0));
    machine.format([Tier::Slow]);
    let mount = machine.mount().unwrap();
    let paths = ["/overwritten", "/emptied", "/removed", "/appended"];
    (paths.iter()).for_each(|path| write_file(&mount, path, MIB as usize + 9, 1).unwrap());
    let before = tree(&mount).unwrap();
    let fs = mount.fs.clone();
    let taking = (mount.runtime).spawn(async move { fs.take_snapshot("then").await });
    mount.run(async {
        while mount.store().era() == 0 {
            mount.runtime.sleep(1).await;
        }
    });
    assert!(mount.store().snapshots().is_empty(), "it is too late");
    overwrite(&mount, paths[0], 5, 100_000, 2).unwrap();
    overwrite(&mount, paths[3], MIB + 9, 10, 2).unwrap();
    remove_file(&mount, paths[2]);
    let of = Target::Path(paths[1].into());
    apply(&mount, Operation::Truncate { of, size: 0 }).unwrap();
    mount.run(taking).unwrap();

    let machine = machine.after(Outage::PowerCut, &mut fastrand::Rng::with_seed(0));
    let mount = machine.mount().unwrap();
    assert!(tree_of(&mount, "then") == before);
    assert_no_leak(&machine, mount);
}

#[test]
fn inodes_in_snapshots_have_lasting_numbers_of_their_own_and_paths() {
    let (machine, mount) = new_volume(16 * MIB);
    let (path, kind) = ("/a".into(), Kind::Directory);
    apply(&mount, Operation::Create { path, kind }).unwrap();
    write_file(&mount, "/a/file", 10, 1).unwrap();
    ["one", "two"].into_iter().for_each(|it| take(&mount, it));
    let ids =
        |mount: &Mount| ["one", "two"].map(|it| inode_in(mount, it, &["a", "file"]).unwrap().id());
    let (before, pass) = (ids(&mount), &Pass::default());
    let present = mount.run(resolve(&mount.fs, pass, "/a/file")).unwrap().id();
    assert_eq!(BTreeSet::from([before[0], before[1], present]).len(), 3);
    mount.close().unwrap();

    let mount = machine.mount().unwrap();
    assert_eq!(ids(&mount), before);
    let file = mount.run(mount.fs.inode(pass, before[1])).unwrap();
    let path = mount.run(mount.fs.path(pass, &file)).unwrap().unwrap();
    assert_eq!(path, b"/.qosfs/snapshots/two/a/file");
    let file = FileSystem::file(file);
    delete(&mount, "two");
    let read = mount.run(mount.fs.read(pass, &file, 0, 10));
    assert!(matches!(
        read,
        Err(Error::Storage(store::Error::NoSuchObject(_)))
    ));
}

#[test]
fn nothing_in_a_snapshot_can_be_changed() {
    let (_machine, mount) = new_volume(16 * MIB);
    write_file(&mount, "/file", 10_000, 1).unwrap();
    take(&mount, "then");
    let (fs, pass, before) = (&mount.fs, &Pass::default(), tree_of(&mount, "then"));
    let all = mount.run(fs.inode(pass, InodeId::SNAPSHOTS)).unwrap();
    let (root, present) = (
        inode_in(&mount, "then", &[]).unwrap(),
        mount.run(resolve(fs, pass, "")).unwrap(),
    );
    let inode = inode_in(&mount, "then", &["file"]).unwrap();
    let (file, new) = (
        FileSystem::file(inode.clone()),
        backend::NewInode::new(Kind::File, 0, Default::default()),
    );
    let resize = |size| backend::Changes {
        size,
        permissions: Some(0),
        ..Default::default()
    };
    let how = backend::Rename {
        target: OnTarget::Replace,
        whiteout: None,
    };
    let outcomes = mount.run(async {
        [
            fs.open_for(pass, &file, Direction::Write).await,
            fs.write(pass, &file, FileSystem::payload(0, b"x")).await,
            fs.allocate(pass, &file, 0, 1, Allocation::Punch).await,
            fs.change(pass, &inode, &resize(None)).await,
            fs.change(pass, &inode, &resize(Some(0))).await,
            fs.set_xattr(pass, &inode, b"user.a", b"", Default::default())
                .await,
            fs.create(pass, &root, b"new", &new).await.map(drop),
            fs.create(pass, &all, b"new", &new).await.map(drop),
            fs.unlink(pass, &root, b"file").await.map(drop),
            fs.remove_directory(pass, &all, b"then").await.map(drop),
            fs.link(pass, &inode, &present, b"link").await,
            (fs.rename(
                pass,
                (&root, b"file"),
                (&present, b"moved"),
                how,
                backend::nothing_mapped,
            )
            .await)
                .map(drop),
            fs.defragment(inode.id(), true, &|_| true).await.map(drop),
        ]
    });
    for (index, outcome) in outcomes.iter().enumerate() {
        let is_refused = matches!(outcome, Err(Error::Storage(store::Error::InSnapshot)));
        assert!(is_refused, "call {index} gave {outcome:?}");
    }
    assert!(tree_of(&mount, "then") == before && tree(&mount).unwrap() == before);
}

#[test]
fn what_a_snapshot_holds_alone_is_what_deleting_it_frees() {
    let (machine, mount) = new_volume(64 * MIB);
    write_file(&mount, "/file", 100 * PAGE as usize, 0).unwrap();
    // Each era overwrites the first so many pages.
    for (name, pages) in [("a", 10), ("b", 30), ("c", 20), ("d", 5)] {
        take(&mount, name);
        overwrite(&mount, "/file", 0, pages * PAGE, pages).unwrap();
    }
    sync_all(&mount);
    assert_eq!(exclusive_bytes(&mount), [10, 10, 20, 5].map(|it| it * PAGE));
    let mut mount = mount;
    for (name, left) in [
        ("b", &[30, 20, 5][..]),
        ("d", &[30, 20]),
        ("a", &[20]),
        ("c", &[]),
    ] {
        let list = mount
            .run(mount.fs.list_snapshots(&Pass::default()))
            .unwrap();
        let alone = list
            .iter()
            .find(|it| it.name == name)
            .unwrap()
            .exclusive_bytes;
        let granted = mount.store().granted_bytes();
        delete(&mount, name);
        assert_eq!(granted - mount.store().granted_bytes(), alone);
        mount.close().unwrap();
        mount = machine.mount().unwrap();
        assert_eq!(
            exclusive_bytes(&mount),
            Vec::from_iter(left.iter().map(|it| it * PAGE))
        );
    }
    assert_no_leak(&machine, mount);
}

#[test]
fn a_snapshot_reads_the_same_while_commits_split_the_extent_under_the_reader() {
    let (machine, mount) = new_volume(64 * MIB);
    write_file(&mount, "/file", 0, 0).unwrap();
    // So many versions with one key that a look-up takes several steps.
    for era in 0..=20 {
        overwrite(&mount, "/file", 0, MIB, era).unwrap();
        take(&mount, &era.to_string());
    }
    let (fs, expected) = (mount.fs.clone(), noise(20, MIB as usize));
    let file = FileSystem::file(inode_in(&mount, "20", &["file"]).unwrap());
    let present = FileSystem::file(mount.run(resolve(&fs, &Pass::default(), "/file")).unwrap());
    let writer = mount.runtime.spawn(async move {
        for page in (0..256).rev() {
            let (pass, payload) = (
                Pass::default(),
                FileSystem::payload(page * PAGE, &[0; 4096]),
            );
            fs.write(&pass, &present, payload).await.unwrap();
            fs.store().order_data(&pass, present.inode()).await.unwrap();
            futures_lite::future::yield_now().await;
        }
    });
    let fs = mount.fs.clone();
    mount.run(mount.runtime.spawn(async move {
        while !writer.is_finished() {
            let read = fs.read(&Pass::default(), &file, 0, PAGE as usize).await;
            assert!(read.unwrap() == expected[..PAGE as usize]);
        }
    }));
    assert_no_leak(&machine, mount);
}

#[test]
fn a_rollback_is_refused_before_later_snapshots_and_keeps_earlier_ones() {
    let (machine, mount) = new_volume(32 * MIB);
    let first = half_overwritten(&mount);
    write_file(&mount, "/new", 10, 1).unwrap();
    take(&mount, "second");
    let second = tree(&mount).unwrap();
    remove_file(&mount, "/file");
    take(&mount, "third");
    mount.close().unwrap();

    let (runtime, before) = (crate::runtime::Runtime::simulated(0), machine.media());
    for (name, expected) in [
        ("second", "`third` is a later snapshot; add --force"),
        ("none", "no snapshot `none`"),
    ] {
        let refused = store::roll_back(
            &runtime,
            machine.as_devices(),
            name.as_bytes(),
            false,
            &|_| true,
        );
        let refusal = runtime.block_on(refused).unwrap_err().to_string();
        assert!(
            refusal.contains(expected) && machine.media() == before,
            "{refusal}"
        );
    }
    runtime.shut_down();
    machine.roll_back("second").unwrap();
    assert_clean(machine.as_devices());
    let mount = machine.mount().unwrap();
    assert!(tree(&mount).unwrap() == second);
    remove_file(&mount, "/file");
    assert_eq!(mount.store().snapshots().len(), 2);
    assert!(tree_of(&mount, "then") == first && tree_of(&mount, "second") == second);
    assert_no_leak(&machine, mount);
}

#[test]
fn a_bad_or_repeated_name_is_refused_with_the_cause() {
    let (_machine, mount) = new_volume(16 * MIB);
    take(&mount, "then");
    let long = "x".repeat(256);
    for (name, cause) in [
        ("", "empty"),
        ("..", "`..`"),
        ("a/b", "`/`"),
        ("a\nb", "control"),
        (&long, "255"),
        ("then", "already"),
    ] {
        let refusal = mount
            .run(mount.fs.take_snapshot(name))
            .unwrap_err()
            .to_string();
        assert!(refusal.contains(cause), "{refusal}");
    }
    let refusal = mount.run(mount.fs.delete_snapshot("other")).unwrap_err();
    assert!(refusal.to_string().contains("no snapshot `other`"));
    assert_eq!(mount.store().snapshots().len(), 1);
}
