//! Space by class, as programs and commands see it.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};

use nix::sys::statvfs::statvfs;

use crate::harness::*;

const CLASSES: &str = "
class.small = { limit_space = '4MiB', limit_files = 10 }
class.database.reserve_space = '100MiB'
rule = [{ class = 'small', process = 'small' }, { class = 'database', path = '/database' }]
";

fn usage(mount: &Mount) -> serde_json::Value {
    serde_json::from_str(&qosfs("usage").arg("--json").arg(mount.dir()).succeeds()).unwrap()
}

fn available_bytes(mount: &Mount, name: &str) -> u64 {
    let space = statvfs(&mount.path(name)).unwrap();
    space.blocks_available() * space.fragment_size()
}

/// Gives the size that the file has reached, and why it got no further.
fn fill(mount: &Mount, name: &str) -> (u64, ErrorKind) {
    let (mut file, piece) = (File::create(mount.path(name)).unwrap(), [1; 64 << 10]);
    let refusal = std::iter::repeat_with(|| file.write_all(&piece)).find_map(Result::err);
    (file.metadata().unwrap().len(), refusal.unwrap().kind())
}

#[test]
fn a_class_at_its_limit_gets_edquot_and_df_and_the_stats_show_that() {
    let volume = Volume::with_classes(CLASSES);
    let mount = volume.mount();
    Tenant::run("small", || {
        assert_eq!(available_bytes(&mount, ""), 4 * MIB as u64);
        assert_eq!(
            fill(&mount, "file"),
            (4 * MIB as u64, ErrorKind::QuotaExceeded)
        );
        (1..10).for_each(|index| fs::create_dir(mount.path(&index.to_string())).unwrap());
        assert_eq!(
            File::create(mount.path("more")).unwrap_err().kind(),
            ErrorKind::QuotaExceeded
        );
        let space = statvfs(mount.dir()).unwrap();
        assert_eq!(
            (space.blocks_available(), space.files(), space.files_free()),
            (0, 10, 0)
        );
    });
    let small = &usage(&mount)["classes"]["small"];
    assert_eq!(
        (&small["used_bytes"], &small["files"]),
        (&(4 * MIB).into(), &10.into())
    );
    let table = qosfs("usage").arg(mount.dir()).succeeds();
    let line = table
        .lines()
        .find(|line| line.starts_with("small"))
        .unwrap();
    assert_eq!(
        Vec::from_iter(line.split_whitespace()),
        ["small", "4MiB", "4MiB", "-", "10", "10", "100.0%"]
    );
    let health = qosfs("health").arg(mount.dir()).output().unwrap();
    assert_eq!(health.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&health.stdout).contains("class `small` has 100.0% of its"));
    let metrics = fs::read_to_string(mount.path(".qosfs/metrics")).unwrap();
    let is_used = |line: &&str| {
        line.starts_with("qosfs_class_space_used_bytes") && line.contains("\"small\"")
    };
    assert!(
        metrics
            .lines()
            .find(is_used)
            .unwrap()
            .ends_with(" 4194304.0")
    );

    let assigned = qosfs("assign")
        .arg("default")
        .arg(mount.path("file"))
        .succeeds();
    assert_eq!(assigned, "1 file with 4MiB went to class `default`\n");
    Tenant::run("small", || {
        assert_eq!(fill(&mount, "more").0, 4 * MIB as u64)
    });
    (qosfs("assign").arg("smal").arg(mount.dir())).fails_saying(&["no class `smal`", "`small`"]);
    mount.unmount();
    volume.check();
}

#[test]
fn a_reserve_is_left_when_others_have_filled_the_volume() {
    let volume = Volume::with_classes(CLASSES);
    let mount = volume.mount();
    fs::create_dir(mount.path("database")).unwrap();
    let available = ["", "database"].map(|name| available_bytes(&mount, name));
    assert_eq!(available[1] - available[0], 100 * MIB as u64);
    assert_eq!(fill(&mount, "hog").1, ErrorKind::StorageFull);
    assert!(fill(&mount, "database/table").0 >= 99 * MIB as u64);
}

#[test]
fn over_a_directory_the_keys_are_refused_at_the_mount_at_a_reload_and_by_set() {
    const REFUSAL: &str = "needs a qosfs volume";
    let volume = Volume::over_new_directory(CLASSES);
    let mut mount = volume.mount_command();
    (mount.arg("--config").arg(&volume.class_file))
        .fails_saying(&["`small` has `limit_space`", REFUSAL]);
    fs::write(&volume.class_file, "").unwrap();
    let mount = volume.mount();
    fs::write(
        &volume.class_file,
        "class.people.each = { by = 'user', limit_files = 9 }",
    )
    .unwrap();
    qosfs("reload")
        .arg(mount.dir())
        .fails_saying(&["`limit_files`", REFUSAL]);
    (qosfs("set")
        .arg(mount.dir())
        .args(["default", "reserve_space=1GiB"]))
    .fails_saying(&[REFUSAL]);
    qosfs("usage").arg(mount.dir()).fails_saying(&[REFUSAL]);
}
