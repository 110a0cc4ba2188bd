//! Snapshots as commands and programs see them.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::{FileExt, MetadataExt, symlink};
use std::path::PathBuf;
use std::process::Command;

use crate::harness::*;

fn snapshot(action: &str, mount: &Mount, name: &str) -> Command {
    let mut command = qosfs("snapshot");
    command.arg(action).arg(mount.dir()).arg(name);
    command
}

/// Gives the snapshot's root.
fn take(mount: &Mount, name: &str) -> PathBuf {
    snapshot("create", mount, name).succeeds();
    mount.path(".qosfs/snapshots").join(name)
}

fn list(mount: &Mount) -> serde_json::Value {
    let mut list = qosfs("snapshot");
    serde_json::from_str(&list.args(["list", "--json"]).arg(mount.dir()).succeeds()).unwrap()
}

fn shell(mount: &Mount, script: &str) -> String {
    command("sh")
        .args(["-ec", script])
        .current_dir(mount.dir())
        .succeeds()
}

#[test]
fn a_snapshot_has_unsynced_and_mapped_changes_and_outlives_the_daemon() {
    let volume = Volume::new();
    let mount = volume.mount();
    fs::write(mount.path("written"), pattern(3 * MIB)).unwrap();
    fs::write(mount.path("mapped"), [0; 4096]).unwrap();
    Tenant::run("mapper", || {
        let mut options = File::options();
        let file = options.read(true).write(true).open(mount.path("mapped"));
        Mapping::of(&file.unwrap()).0.fill(7);
        take(&mount, "then");
    });
    fs::write(mount.path("written"), "later").unwrap();
    mount.crash();

    volume.check();
    let mount = volume.mount();
    let read = |name| fs::read(mount.path(".qosfs/snapshots/then").join(name)).unwrap();
    assert!(read("written") == pattern(3 * MIB) && read("mapped") == [7; 4096]);
}

#[test]
fn tar_rsync_du_and_find_see_the_tree_as_it_was() {
    let volume = Volume::new();
    let mount = volume.mount();
    fs::create_dir_all(mount.path("a/b")).unwrap();
    fs::write(mount.path("a/b/file"), pattern(MIB + 5)).unwrap();
    fs::hard_link(mount.path("a/b/file"), mount.path("link")).unwrap();
    symlink("a/b", mount.path("symlink")).unwrap();
    File::create(mount.path("sparse"))
        .unwrap()
        .write_all_at(b"end", 1 << 24)
        .unwrap();
    const LOOK: &str = "tar -cS --sort=name . | cksum; du -s .; find . -printf '%p %n %s %m %T@\n'";
    let before = shell(
        &mount,
        &format!("setfattr -n user.note -v old a; rsync -aHX . ../copy; {LOOK}"),
    );
    take(&mount, "one");
    take(&mount, "two");
    shell(
        &mount,
        "echo more >>link; setfattr -n user.note -v new a; mv a/b c; rm symlink sparse; mkdir new",
    );

    assert_eq!(
        shell(&mount, &format!("cd .qosfs/snapshots/one; {LOOK}")),
        before
    );
    assert_eq!(
        shell(
            &mount,
            "rsync -aHXcni --delete .qosfs/snapshots/two/ ../copy"
        ),
        ""
    );
    // Six names, two of them of one file, and a root, in each; and the directory above those.
    let numbers = "find .qosfs/snapshots -printf '%i\n' | sort -u | wc -l";
    assert_eq!(shell(&mount, numbers).trim(), "13");
    assert_eq!(
        shell(&mount, "cd -P .qosfs/snapshots/one/a/../..; ls; ls .."),
        "one\ntwo\ncontrol\nmetrics\nsnapshots\nstats\nstats.json\n"
    );
}

#[test]
fn a_name_comes_and_goes_at_once_whatever_the_kernel_has_seen() {
    let volume = Volume::new();
    let mount = volume.mount();
    let file = mount.path(".qosfs/snapshots/daily/file");
    let mut numbers = Vec::new();
    for content in ["monday", "tuesday"] {
        assert_eq!(fs::read(&file).unwrap_err().kind(), ErrorKind::NotFound);
        fs::write(mount.path("file"), content).unwrap();
        take(&mount, "daily");
        assert_eq!(
            shell(
                &mount,
                "ls -l .qosfs/snapshots >&2; cat .qosfs/snapshots/*/file"
            ),
            content
        );
        numbers.push(file.metadata().unwrap().ino());
        snapshot("create", &mount, "daily").fails_saying(&["`daily` already"]);
        snapshot("delete", &mount, "daily").succeeds();
    }
    assert_ne!(numbers[0], numbers[1]);
    snapshot("delete", &mount, "daily").fails_saying(&["no snapshot `daily`"]);
}

#[test]
fn a_snapshot_is_read_only_and_its_reads_count_as_the_readers() {
    let volume = Volume::with_classes(
        "[class.backup]\n[[rule]]\nclass = 'backup'\npath = '/.qosfs/snapshots'",
    );
    let mount = volume.mount();
    fs::write(mount.path("file"), pattern(MIB)).unwrap();
    let root = take(&mount, "then");
    for refused in [
        fs::write(root.join("file"), "x"),
        fs::write(root.join("new"), "x"),
        fs::remove_file(root.join("file")),
        fs::remove_dir(&root),
        fs::rename(root.join("file"), mount.path("moved")),
        fs::hard_link(root.join("file"), mount.path("linked")),
    ] {
        assert_eq!(refused.unwrap_err().kind(), ErrorKind::ReadOnlyFilesystem);
    }
    assert!(fs::read(root.join("file")).unwrap() == pattern(MIB));
    let reads = ["backup", "default"].map(|class| mount.counter(class, "read_bytes"));
    assert_eq!(reads, [MIB as u64, 0]);
}

#[test]
fn a_rollback_needs_an_unmounted_volume_and_force_to_delete_later_snapshots() {
    let volume = Volume::new();
    let mount = volume.mount();
    for name in ["first", "second"] {
        fs::write(mount.path("file"), name).unwrap();
        take(&mount, name);
    }
    let (listed, mut table) = (list(&mount), qosfs("snapshot"));
    assert_eq!(
        (&listed[0]["name"], &listed[0]["exclusive_bytes"]),
        (&"first".into(), &4096.into())
    );
    assert!(
        table
            .arg("list")
            .arg(mount.dir())
            .succeeds()
            .contains("Z         4KiB\nsecond")
    );
    let roll_back = |flags: &[&str]| {
        let mut command = qosfs("snapshot");
        command
            .arg("rollback")
            .args(flags)
            .arg("first")
            .arg(&volume.image);
        command
    };
    roll_back(&["--force"]).fails_saying(&["in use"]);
    mount.unmount();
    roll_back(&[]).fails_saying(&["`second`", "--force"]);
    assert!(
        roll_back(&["--force"])
            .succeeds()
            .contains("deleted the snapshot `second`")
    );

    volume.check();
    let mount = volume.mount();
    assert_eq!(fs::read(mount.path("file")).unwrap(), b"first");
    assert_eq!(list(&mount).as_array().unwrap().len(), 1);
}

#[test]
fn a_mount_over_a_directory_has_no_snapshots_and_says_so() {
    let volume = Volume::over_new_directory("");
    let mount = volume.mount();
    snapshot("create", &mount, "then").fails_saying(&["needs a qosfs volume"]);
    assert!(!mount.path(".qosfs/snapshots").exists());
}

mod as_root {
    use super::*;

    #[test]
    #[ignore = "needs root"]
    fn other_users_read_what_they_could_then_and_may_only_list() {
        const USER: u32 = 70_001;
        let volume = Volume::new();
        let (mount, binary) = (volume.mount(), volume.binary_for_all());
        shell(
            &mount,
            "echo open >open; echo secret >secret; chmod 600 secret",
        );
        let root = take(&mount, "then");
        shell(&mount, "chmod 644 secret");
        assert_eq!(
            command_as(USER, "cat").arg(root.join("open")).succeeds(),
            "open\n"
        );
        (command_as(USER, "cat").arg(root.join("secret"))).fails_saying(&["Permission denied"]);
        let snapshot = |action| {
            let mut command = command_as(USER, &binary);
            command.args(["snapshot", action]).arg(mount.dir());
            command
        };
        assert!(snapshot("list").succeeds().contains("then"));
        snapshot("create").arg("mine").fails_saying(&["only root"]);
        snapshot("delete").arg("then").fails_saying(&["only root"]);
    }
}
