//! Limits and reserves of space, and the counts behind them.

use std::sync::Arc;

use super::*;
use crate::backend::{self, Allocation, Error, InodeId, Kind};
use crate::config::{Config, Member};
use crate::stats::{ClassUsage, UNOWNED};
use crate::store;
use crate::testing::durability::inspect::{assert_clean, assert_no_leak, sync_all, write_file};
use crate::testing::durability::machine::Outage;
use crate::testing::model::{Operation, Subject, Target};
use crate::testing::overrides;
use crate::throttle::Pass;

const PAGE: u64 = 4096;

fn mount_with(machine: &Machine, classes: &str) -> store::Result<Mount> {
    let config = Arc::new(Config::parse(classes).unwrap());
    Mount::new(0, machine.as_devices(), config, Default::default())
}

fn volume_with(classes: &str) -> (Machine, Mount) {
    let machine = Machine::holding([Media::new(64 * MIB)]);
    machine.format([Tier::Slow]);
    let mount = mount_with(&machine, classes).unwrap();
    (machine, mount)
}

/// `PARENT/7` is the automatic child of the user 7.
fn pass(mount: &Mount, class: &str) -> Pass {
    let governor = mount.store().governor();
    let named = |name| governor.config().class_named(name).unwrap();
    Pass::of(match class.split_once('/') {
        Some((parent, uid)) => {
            governor.child_for(named(parent), &Member::User(uid.parse().unwrap()), None)
        }
        None => named(class),
    })
}

fn apply_as(mount: &Mount, class: &str, operation: Operation) -> backend::Result<()> {
    let mut subject = Subject::new(mount.fs.clone(), pass(mount, class));
    mount.run(subject.apply(&operation)).map(drop)
}

fn create(mount: &Mount, class: &str, path: &str) -> backend::Result<()> {
    let (path, kind) = (path.into(), Kind::File);
    apply_as(mount, class, Operation::Create { path, kind })
}

fn write(mount: &Mount, class: &str, path: &str, offset: u64, len: u64) -> backend::Result<()> {
    let (to, len) = (Target::Path(path.into()), len as usize);
    apply_as(
        mount,
        class,
        Operation::Write {
            to,
            offset,
            len,
            seed: 0,
        },
    )
}

/// Makes a file, and gives its size and the refusal when it takes no further page.
fn fill(mount: &Mount, class: &str, path: &str) -> (u64, store::Error) {
    create(mount, class, path).unwrap();
    let (mut size, mut step) = (0, MIB);
    loop {
        match write(mount, class, path, size, step) {
            Ok(()) => size += step,
            Err(Error::Storage(refusal)) if step == PAGE => return (size, refusal),
            Err(_) => step /= 2,
        }
    }
}

fn usage(mount: &Mount, class: &str) -> ClassUsage {
    mount.store().readout().usage.remove(class).expect(class)
}

fn used(mount: &Mount, class: &str) -> (u64, u64) {
    let usage = usage(mount, class);
    (usage.used_bytes, usage.files)
}

fn available_bytes(mount: &Mount, class: &str) -> u64 {
    mount
        .store()
        .statfs(pass(mount, class).class)
        .available_blocks
        * PAGE
}

fn is_over_quota(result: backend::Result<()>) -> bool {
    matches!(result, Err(Error::Storage(store::Error::OverQuota)))
}

#[test]
fn a_limit_holds_to_the_page_for_the_class_that_created_the_file_whoever_writes() {
    let (machine, mount) = volume_with("class.small.limit_space = '3MiB'");
    assert_eq!(available_bytes(&mount, "small"), 3 * MIB);
    assert!(
        matches!(fill(&mount, "small", "/file"), (size, store::Error::OverQuota) if size == 3 * MIB)
    );
    assert_eq!(available_bytes(&mount, "small"), 0);
    assert!(is_over_quota(write(&mount, "default", "/file", 3 * MIB, 1)));
    let (of, how) = (
        Target::Path("/file".into()),
        Allocation::Reserve { keep_size: true },
    );
    let allocate = Operation::Allocate {
        of,
        offset: 3 * MIB,
        len: 1,
        how,
    };
    assert!(is_over_quota(apply_as(&mount, "small", allocate)));
    mount.run(mount.fs.take_snapshot("then")).unwrap();
    write(&mount, "small", "/file", 0, MIB).unwrap();
    create(&mount, "default", "/other").unwrap();
    write(&mount, "small", "/other", 0, 4 * MIB).unwrap();
    assert_eq!(
        [used(&mount, "small"), used(&mount, "default")],
        [(3 * MIB, 1), (4 * MIB, 2)]
    );
    assert_no_leak(&machine, mount);
}

#[test]
fn a_refusal_writes_nothing_and_a_class_over_its_limit_can_delete_and_write_again_at_once() {
    let (machine, mount) = volume_with("class.small.limit_space = '3MiB'");
    fill(&mount, "small", "/file");
    sync_all(&mount);
    overrides::set(
        mount.store().governor(),
        "small",
        "limit_space=1MiB limit_files=1",
        None,
    )
    .unwrap();
    write_file(&mount, "/dirty", MIB as usize, 1).unwrap();
    let before = machine.devices[0].counts();
    assert!(is_over_quota(write(&mount, "small", "/file", 3 * MIB, 1)));
    assert!(is_over_quota(create(&mount, "small", "/second")));
    assert_eq!(machine.devices[0].counts().writes, before.writes);
    apply_as(
        &mount,
        "small",
        Operation::Unlink {
            path: "/file".into(),
        },
    )
    .unwrap();
    assert_eq!(fill(&mount, "small", "/second").0, MIB);
}

#[test]
fn large_xattrs_count_as_the_space_that_they_take_and_small_ones_are_free() {
    let (machine, mount) = volume_with("class.small.limit_space = '1MiB'");
    create(&mount, "small", "/file").unwrap();
    let set = |name: &str, len| {
        let (of, name, existing) = (
            Target::Path("/file".into()),
            format!("user.{name}"),
            Default::default(),
        );
        apply_as(
            &mount,
            "default",
            Operation::SetXattr {
                of,
                name,
                len,
                seed: 0,
                existing,
            },
        )
    };
    set("label", 400).unwrap();
    assert_eq!(used(&mount, "small"), (0, 1));
    ["a", "b"]
        .into_iter()
        .for_each(|name| set(name, 60_000).unwrap());
    assert!(is_over_quota(set("c", 60_000)) && used(&mount, "small").0 > 900 << 10);
    set("a", 1).unwrap();
    set("c", 60_000).unwrap();
    let before = used(&mount, "small");
    mount.close().unwrap();
    assert_clean(machine.as_devices());
    let mount = machine.mount().unwrap();
    assert_eq!(used(&mount, "small"), before);
    assert_no_leak(&machine, mount);
}

#[test]
fn hard_links_count_as_space_so_that_they_cannot_fill_the_volume() {
    let (machine, mount) = volume_with("class.small.limit_space = '16KiB'");
    create(&mount, "small", "/file").unwrap();
    let link = |number: u32| {
        let (of, path) = (Target::Path("/file".into()), format!("/link{number}"));
        apply_as(&mount, "small", Operation::Link { of, path })
    };
    link(1).unwrap();
    assert_eq!(used(&mount, "small"), (0, 1));
    (2..10).for_each(|number| link(number).unwrap());
    assert!(is_over_quota(link(10)));
    assert_eq!(used(&mount, "small"), (16 << 10, 1));
    mount.close().unwrap();
    assert_clean(machine.as_devices());
    let mount = machine.mount().unwrap();
    assert_eq!(used(&mount, "small"), (16 << 10, 1));
    assert_no_leak(&machine, mount);
}

#[test]
fn limits_nest_and_one_line_gives_each_user_a_quota() {
    let classes = "class.all.limit_space = '5MiB'
        class.people = { parent = 'all', limit_files = 5, each = { by = 'user', limit_space = '2MiB', limit_files = 3 } }
        class.'people/70003'.limit_space = '512KiB'";
    let (machine, mount) = volume_with(classes);
    let sizes =
        [1, 3, 2, 4].map(|user| fill(&mount, &format!("people/7000{user}"), &format!("/{user}")).0);
    assert_eq!(sizes, [2 * MIB, MIB / 2, 2 * MIB, MIB / 2]);
    create(&mount, "people/70001", "/fifth").unwrap();
    assert!(is_over_quota(create(&mount, "people/70005", "/sixth")));
    assert!(!mount.store().readout().usage.contains_key("people/70005"));
    mount.close().unwrap();

    // The users come in another order, and so get other slots.
    let mount = mount_with(
        &machine,
        &classes.replace("5MiB", "9MiB").replace("= 5", "= 9"),
    )
    .unwrap();
    assert_eq!(fill(&mount, "people/70004", "/more").0, 3 * MIB / 2);
    assert_eq!(fill(&mount, "people/70001", "/third").0, 0);
    assert!(is_over_quota(create(&mount, "people/70001", "/fourth")));
    assert_eq!(
        [used(&mount, "all"), used(&mount, "people/70001")],
        [(13 * MIB / 2, 7), (2 * MIB, 3)]
    );
    assert_no_leak(&machine, mount);
}

#[test]
fn a_reserve_is_kept_from_others_and_shared_below_its_class() {
    let (machine, mount) = volume_with(
        "class.services.reserve_space = '12MiB'
         class.database = { parent = 'services', reserve_space = '8MiB' }
         class.mail.parent = 'services'",
    );
    let all = mount.store().usage().available_bytes;
    let available = ["default", "mail", "database"].map(|class| available_bytes(&mount, class));
    assert_eq!(available, [all - 12 * MIB, all - 8 * MIB, all]);
    assert!(
        matches!(fill(&mount, "default", "/hog"), (size, store::Error::NoSpace) if size >= available[0])
    );
    let mut names = (0..100).map(|index| create(&mount, "default", &format!("/{index:0200}")));
    assert!(names.any(|made| matches!(made, Err(Error::Storage(store::Error::NoSpace)))));
    for (class, reserved) in [("mail", 4 * MIB), ("database", 8 * MIB)] {
        let (size, _) = fill(&mount, class, &format!("/{class}"));
        assert!(size.abs_diff(reserved) <= 4 * PAGE, "{class} got {size}");
    }
    assert_no_leak(&machine, mount);
}

#[test]
fn reserves_beyond_the_volume_go_to_whichever_of_their_classes_comes_first() {
    let (_machine, mount) =
        volume_with("class.a.reserve_space = '1GiB'\nclass.b.reserve_space = '1GiB'");
    assert!(matches!(
        create(&mount, "default", "/file"),
        Err(Error::Storage(store::Error::NoSpace))
    ));
    let available = available_bytes(&mount, "a");
    assert!(available > 50 * MIB && fill(&mount, "a", "/file").0 >= available);
}

#[test]
fn a_child_has_the_reserve_of_each_while_it_has_a_file() {
    let (_machine, mount) =
        volume_with("class.people.each = { by = 'user', reserve_space = '8MiB' }");
    let before = available_bytes(&mount, "default");
    create(&mount, "people/7", "/file").unwrap();
    assert!((before - available_bytes(&mount, "default")).abs_diff(8 * MIB) <= 2 * PAGE);
    apply_as(
        &mount,
        "default",
        Operation::Unlink {
            path: "/file".into(),
        },
    )
    .unwrap();
    mount.run(mount.store().wait_for_reaper()).unwrap();
    assert!(before - available_bytes(&mount, "default") <= 2 * PAGE);
}

#[test]
fn the_counts_are_those_of_the_files_that_a_crash_has_left() {
    let (machine, mount) = volume_with("[class.a]");
    create(&mount, "a", "/synced").unwrap();
    write(&mount, "a", "/synced", 0, MIB).unwrap();
    sync_all(&mount);
    write(&mount, "a", "/synced", MIB, MIB).unwrap();
    create(&mount, "a", "/lost").unwrap();
    assert_eq!(used(&mount, "a"), (2 * MIB, 2));
    let machine = machine.after(Outage::PowerCut, &mut fastrand::Rng::with_seed(0));
    assert_clean(machine.as_devices());
    assert_eq!(
        used(&mount_with(&machine, "[class.a]").unwrap(), "a"),
        (MIB, 1)
    );
}

#[test]
fn files_of_format_1_and_of_a_class_that_is_gone_have_no_limits_until_they_are_assigned() {
    let classes = "class.new.limit_space = '2MiB'";
    let machine = Machine::holding([Media::new(64 * MIB)]);
    machine.format_as(Format::One, [Tier::Slow]);
    let refusal = mount_with(&machine, classes).err().unwrap().to_string();
    assert!(
        refusal.contains("`limit_space`") && refusal.contains("qosfs upgrade"),
        "{refusal}"
    );
    let mount = mount_with(&machine, "[class.old]").unwrap();
    let set = overrides::set(mount.store().governor(), "old", "limit_files=1", None);
    assert!(set.unwrap_err().0.contains("qosfs upgrade"));
    write_file(&mount, "/upgraded", MIB as usize, 1).unwrap();
    mount.close().unwrap();
    machine.upgrade().unwrap();

    let mount = mount_with(&machine, "class.old.limit_space = '2MiB'").unwrap();
    fill(&mount, "old", "/orphaned");
    mount
        .store()
        .governor()
        .reconfigure(Config::parse(classes).unwrap().into())
        .unwrap();
    write(&mount, "new", "/orphaned", 2 * MIB, MIB).unwrap();
    assert!(usage(&mount, "old").gone);
    assert_eq!(
        [used(&mount, UNOWNED), used(&mount, "old")],
        [(MIB, 2), (3 * MIB, 1)]
    );
    let new = mount.store().governor().config().target("new").unwrap();
    for (from, files, total) in [("old", 1, (3 * MIB, 1)), (UNOWNED, 2, (4 * MIB, 3))] {
        let assigned = mount.run(mount.fs.assign(InodeId::ROOT, &new, Some(from), &|_| true));
        assert_eq!(
            (assigned.unwrap().files, used(&mount, "new")),
            (files, total)
        );
        assert!(!mount.store().readout().usage.contains_key(from));
    }
    assert!(is_over_quota(write(&mount, "default", "/upgraded", MIB, 1)));
    assert_no_leak(&machine, mount);
}
