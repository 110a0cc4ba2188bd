//! What snapshots cost, counted in requests to the device.

use super::*;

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
