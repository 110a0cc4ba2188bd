//! What snapshots show, and what they cost in space and in I/O.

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
fn on_a_full_volume_overwrites_are_refused_preallocated_space_is_not_and_deleting_works() {
    let (machine, mount) = new_volume(32 * MIB);
    write_file(&mount, "/table", 8 * MIB as usize, 1).unwrap();
    write_file(&mount, "/reserved", 0, 0).unwrap();
    let (of, how) = (
        Target::Path("/reserved".into()),
        Allocation::Reserve { keep_size: false },
    );
    apply(
        &mount,
        Operation::Allocate {
            of,
            offset: 0,
            len: 4 * MIB,
            how,
        },
    )
    .unwrap();
    fill(&mount, "/ballast", 2 * MIB);
    take(&mount, "then");
    let (then, mut table) = (tree_of(&mount, "then"), noise(1, 8 * MIB as usize));

    // Every other page, so that each has an extent of its own.
    let offsets = (0..8 * MIB).step_by(2 * PAGE as usize);
    let accepted =
        offsets.take_while(|offset| !is_no_space(overwrite(&mount, "/table", *offset, PAGE, 2)));
    let accepted: Vec<_> = accepted.collect();
    assert!((200..512).contains(&accepted.len()), "{}", accepted.len());
    (accepted.iter()).for_each(|at| {
        table[*at as usize..][..PAGE as usize].copy_from_slice(&noise(2, PAGE as usize))
    });
    // What has been written since the snapshot is not in it.
    overwrite(&mount, "/table", 0, PAGE, 2).unwrap();
    for page in 0..4 * MIB / PAGE {
        overwrite(&mount, "/reserved", page * 7 % 1024 * PAGE, PAGE, 3).unwrap();
    }
    sync_all(&mount);

    let machine = machine.after(Outage::PowerCut, &mut fastrand::Rng::with_seed(0));
    let mount = machine.mount().unwrap();
    assert!(tree(&mount).unwrap()["/table"].contents == table && tree_of(&mount, "then") == then);
    remove_file(&mount, "/ballast");
    assert!(is_no_space(overwrite(
        &mount,
        "/table",
        4 * MIB,
        2 * MIB,
        4
    )));
    mount.run(mount.fs.delete_snapshot("then")).unwrap();
    overwrite(&mount, "/table", 8 * MIB, 4 * MIB, 4).unwrap();
    assert_no_leak(&machine, mount);
}

#[test]
fn deletes_that_only_feed_a_snapshot_are_refused_while_the_snapshot_can_still_go() {
    let (machine, mount) = new_volume(32 * MIB);
    let names: Vec<_> = (0..1000).map(|index| format!("/{index:0200}")).collect();
    (names.iter()).for_each(|path| write_file(&mount, path, 1, 0).unwrap());
    take(&mount, "then");
    fill(&mount, "/ballast", 0);
    let refusal = mount.run(mount.fs.take_snapshot("more")).unwrap_err();
    assert!(refusal.to_string().contains("too full"), "{refusal}");
    let unlink = |path: &&String| {
        !is_no_space(apply(
            &mount,
            Operation::Unlink {
                path: path.to_string(),
            },
        ))
    };
    let removed = names.iter().take_while(unlink).count();
    assert!((50..names.len()).contains(&removed), "{removed}");
    assert_eq!(tree_of(&mount, "then").len(), 1 + names.len());
    assert_no_leak(&machine, mount);
}

/// A full volume with a snapshot of a file in which each block has an extent of its own.
fn full_with_scattered_file(blocks: u64) -> (Machine, Mount) {
    let (machine, mount) = new_volume(64 * MIB);
    write_file(&mount, "/scattered", 0, 0).unwrap();
    (0..blocks).for_each(|at| overwrite(&mount, "/scattered", 2 * at * PAGE, PAGE, 1).unwrap());
    take(&mount, "then");
    fill(&mount, "/ballast", 0);
    (machine, mount)
}

#[test]
fn on_a_full_volume_a_range_that_a_snapshot_has_is_cleared_whole_or_not_at_all() {
    const BLOCKS: u64 = 8000;
    let (machine, mount) = full_with_scattered_file(BLOCKS);
    let clear = |offset, len, how| {
        let of = Target::Path("/scattered".into());
        is_no_space(apply(
            &mount,
            Operation::Allocate {
                of,
                offset,
                len,
                how,
            },
        ))
    };
    let file = mount
        .run(resolve(&mount.fs, &Pass::default(), "/scattered"))
        .unwrap();
    assert!(clear(0, 2 * BLOCKS * PAGE, Allocation::Punch));
    assert!(clear(0, 100 * PAGE, Allocation::Zero { keep_size: true }));
    assert_eq!(file.status().blocks, BLOCKS);
    drop(file);
    // Each of these has the snapshot keep a block.
    let punched = (0..BLOCKS).take_while(|at| !clear(2 * at * PAGE, 100, Allocation::Punch));
    assert!((50..500).contains(&punched.count()));
    assert_no_leak(&machine, mount);
}

#[test]
fn a_delete_that_lacked_the_room_goes_on_when_there_is_some() {
    let (_machine, mount) = full_with_scattered_file(8000);
    remove_file(&mount, "/scattered");
    settled_bytes(&mount);
    assert_eq!(mount.store().usage().objects, 3, "it had the room");
    remove_file(&mount, "/ballast");
    (0..2).for_each(|_| _ = settled_bytes(&mount));
    assert_eq!(mount.store().usage().objects, 1);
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
fn taking_and_deleting_cost_no_more_for_more_files_or_for_what_others_hold() {
    let io = |files: u64| {
        let (machine, mount) = new_volume(1 << 30);
        let paths = || (0..files).map(|index| format!("/{index:0200}"));
        paths().for_each(|path| write_file(&mount, &path, 1, 0).unwrap());
        write_file(&mount, "/file", 1, 0).unwrap();
        take(&mount, "older");
        take(&mount, "middle");
        paths()
            .skip(files as usize / 2)
            .for_each(|path| remove_file(&mount, &path));
        mount.close().unwrap();
        let mount = machine.mount().unwrap();
        let before = requests(&machine);
        take(&mount, "newer");
        let taken = requests(&machine);
        delete(&mount, "middle");
        (taken - before, requests(&machine) - taken)
    };
    let (few, many) = (io(2), io(3000));
    assert!(
        few.0 == 1 && many.0 == 1 && many.1 <= few.1 + 4,
        "{few:?}, {many:?}"
    );
}

#[test]
fn a_thousand_snapshots_add_little_to_a_mount_or_a_commit_and_each_can_be_read() {
    let io = |snapshots: u64| {
        let (machine, mount) = new_volume(256 * MIB);
        write_file(&mount, "/file", MIB as usize, 0).unwrap();
        for number in 1..=snapshots {
            overwrite(&mount, "/file", 0, PAGE, number).unwrap();
            take(&mount, &number.to_string());
        }
        mount.close().unwrap();
        let before = requests(&machine);
        let mount = machine.mount().unwrap();
        let mounted = requests(&machine);
        for page in 0..100 {
            overwrite(&mount, "/file", page * PAGE, PAGE, 0).unwrap();
            sync_file(&mount, "/file").unwrap();
        }
        let committed = requests(&machine);
        for number in (1..=snapshots).step_by(111) {
            let file = FileSystem::file(inode_in(&mount, &number.to_string(), &["file"]).unwrap());
            let page = mount.run(mount.fs.read(&Pass::default(), &file, 0, PAGE as usize));
            assert!(page.unwrap() == noise(number, PAGE as usize));
        }
        assert_no_leak(&machine, mount);
        (mounted - before, committed - mounted)
    };
    let (none, many) = (io(0), io(1000));
    assert!(
        many.0 <= none.0 + 10 && many.1 <= none.1 + 3,
        "{none:?}, {many:?}"
    );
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

#[test]
fn defragmenting_and_removing_a_device_move_shared_blocks_and_multiply_none() {
    let machine = Machine::holding([Media::new(32 * MIB), Media::new(32 * MIB)]);
    machine.format([Tier::Slow, Tier::Slow]);
    let mount = machine.mount().unwrap();
    let (then, store) = (half_overwritten(&mount), mount.store());
    let (now, granted, allocated) = (
        tree(&mount).unwrap(),
        store.granted_bytes(),
        settled_bytes(&mount),
    );
    let done = mount.run(mount.fs.defragment(InodeId::ROOT, true, &|_| true));
    assert_eq!(done.unwrap().rewritten_files, 1);
    assert!(settled_bytes(&mount) <= allocated + (64 << 10) && store.granted_bytes() == granted);

    let mut machine = machine;
    let added = machine.plug_in(Media::new(32 * MIB));
    mount.run(store.add_device(added, Tier::Slow)).unwrap();
    for name in ["disk0", "disk1"] {
        mount.run(store.remove_device(name, |_, _| true)).unwrap();
    }
    assert!(settled_bytes(&mount) <= allocated + (64 << 10) && store.granted_bytes() == granted);
    machine.unplug_all_but_members_of(store);
    mount.close().unwrap();
    let mount = machine.mount().unwrap();
    assert!(tree(&mount).unwrap() == now && tree_of(&mount, "then") == then);
    assert_eq!(exclusive_bytes(&mount), [2 * MIB]);
    assert_no_leak(&machine, mount);
}

#[test]
fn data_that_only_snapshots_have_leaves_the_fast_tier_when_its_room_is_needed() {
    let machine = Machine::holding([Media::new(32 * MIB), Media::new(128 * MIB)]);
    machine.format([Tier::Fast, Tier::Slow]);
    let config = crate::config::Config::parse("class.default.tier = 'fast'").unwrap();
    let mount = Mount::new(0, machine.as_devices(), config.into(), Default::default()).unwrap();
    write_file(&mount, "/file", 0, 0).unwrap();
    for round in 0..5 {
        (0..8).for_each(|at| overwrite(&mount, "/file", at * MIB, MIB, round).unwrap());
        take(&mount, &round.to_string());
    }
    let fast_bytes = || mount.store().snapshot().classes["default"].fast_bytes;
    let granted = mount.store().granted_bytes();
    assert!(fast_bytes() < 4 * MIB, "the fast tier is not full");
    for _ in 0..4 {
        for offset in [0, 4 * MIB] {
            let (from, len) = (Target::Path("/file".into()), PAGE as usize);
            apply(&mount, Operation::Read { from, offset, len }).unwrap();
        }
        mount.run(mount.runtime.sleep(60 * SECOND));
    }
    assert_eq!(
        (fast_bytes(), mount.store().granted_bytes()),
        (8 * MIB, granted)
    );
    assert!(tree_of(&mount, "0")["/file"].contents[..MIB as usize] == noise(0, MIB as usize));
    assert_no_leak(&machine, mount);
}

#[test]
fn a_scrub_and_a_check_name_the_snapshot_that_has_damaged_data() {
    let (machine, mount) = new_volume(32 * MIB);
    let then = half_overwritten(&mount);
    settled_bytes(&mount);
    let (media, page) = (
        machine.media().remove(0),
        &then["/file"].contents[8192..][..4096],
    );
    let (offset, _) = media
        .blocks()
        .find(|(_, block)| block[..] == *page)
        .unwrap();
    machine.devices[0].alter(|media| media.flip_bit(offset, 0));
    let damage = "damaged data: 4096 bytes at offset 8192";
    let scrubbed = mount.run(mount.fs.scrub(&|_| true)).unwrap().remaining;
    assert_eq!(scrubbed.len(), 1);
    assert_eq!(
        scrubbed[0].text,
        format!("/.qosfs/snapshots/then/file: {damage}")
    );
    mount.close().unwrap();
    let checked = fsck(machine.as_devices(), true).unwrap().remaining;
    assert_eq!((checked.len(), checked[0].repair), (1, Repair::Impossible));
    assert_eq!(
        checked[0].text,
        format!("/file: in the snapshot `then`: {damage}")
    );
    assert_no_leak(&machine, machine.mount().unwrap());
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
        ("second", "`third` on; add --force"),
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
