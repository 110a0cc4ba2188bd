//! What the commands say of a directory.

use super::*;

#[test]
fn a_mount_that_cannot_work_is_refused_with_the_remedy() {
    let volume = Volume::over_new_directory("");
    let (source, dir) = (&volume.image, &volume.dir);
    let (inside, file, missing) = (
        source.join("inside"),
        &volume.class_file,
        volume.beside("missing"),
    );
    fs::create_dir(&inside).unwrap();
    let over = |source: &Path, dir: &Path| {
        let mut mount = qosfs("mount");
        mount.arg("--over").args([source, dir]);
        mount
    };
    over(source, &inside).fails_saying(&["would contain itself"]);
    over(file, dir).fails_saying(&["name a directory", "Not a directory"]);
    over(&missing, dir).fails_saying(&["missing", "No such file"]);
    qosfs("mount")
        .args([source, dir])
        .fails_saying(&["is a directory", "--over"]);
    for option in ["blkdev", "discard", "takeover", "device=other"] {
        over(source, dir)
            .args(["-o", option])
            .fails_saying(&["needs a volume"]);
    }
    over(source, dir)
        .args(["-o", "recheck=soon"])
        .fails_saying(&["recheck=soon"]);
    over(source, dir)
        .arg("--create=1G")
        .fails_saying(&["--create"]);
    let mut of_volume = qosfs("mount");
    of_volume
        .args(["-o", "recheck=1s"])
        .args([file, dir])
        .fails_saying(&["over a directory"]);
    assert!(!volume.is_mounted());
}

#[test]
fn commands_that_need_a_volume_say_so_and_the_others_work() {
    let volume = Volume::over_new_directory("scheduler.capacity = '50MB/s'\nclass.video = {}");
    let mount = volume.mount();
    let needs_volume = &["needs a qosfs volume"];
    for name in ["scrub", "defrag", "grow"] {
        qosfs(name).arg(mount.dir()).fails_saying(needs_volume);
    }
    for verb in ["add", "remove"] {
        qosfs("device")
            .arg(verb)
            .args([mount.dir(), &volume.class_file])
            .fails_saying(needs_volume);
    }
    for name in ["fsck", "profile", "upgrade", "mkfs"] {
        qosfs(name).arg(&volume.image).fails_saying(&["directory"]);
    }
    qosfs("reserve")
        .arg(mount.dir())
        .args(["video", "10MB/s"])
        .succeeds();
    assert_eq!(mount.stats()["booked_bytes_per_second"], 10_000_000);
    assert_eq!(mount.stats()["over"], volume.image.to_str().unwrap());
    let metrics = fs::read_to_string(mount.path(".qosfs/metrics")).unwrap();
    assert!(
        metrics.contains(volume.image.to_str().unwrap()),
        "{metrics}"
    );
}
