//! A class with `page_cache = false` leaves the kernel's cache as it finds it.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;

use crate::harness::*;

const CLASSES: &str = "
    class.backup.page_cache = false
    rule = [{ class = 'backup', process = ['backup', 'tar', 'cp', 'cat', 'sh'] }]";

fn read_write(path: &Path) -> File {
    File::options().read(true).write(true).open(path).unwrap()
}

fn first_bytes(file: &File) -> [u8; 6] {
    let mut bytes = [0; 6];
    file.read_exact_at(&mut bytes, 0).unwrap();
    bytes
}

#[test]
fn its_reads_and_writes_add_no_page() {
    let volume = Volume::with_classes(CLASSES);
    let mount = volume.mount();
    let (path, data) = (mount.path("file"), pattern(4 * MIB + 100));
    let mut backup = Tenant::start("backup", || {
        let mut file = File::create(&path).unwrap();
        (data.chunks(10_240)).for_each(|record| file.write_all(record).unwrap());
        let (mut file, mut read) = (File::open(&path).unwrap(), Vec::new());
        file.read_to_end(&mut read).unwrap();
        assert!(read == data);
        // The files stay open, so that nothing is left to a clean-up at their close.
        fs::create_dir(mount.path("done")).unwrap();
        nix::unistd::pause();
    });
    wait_until("the backup is done", || {
        assert!(backup.is_running());
        mount.path("done").exists()
    });
    assert_eq!(cached_bytes(&path), 0);
    assert!(mount.counter("backup", "read_bytes") >= data.len() as u64);
}

#[test]
fn its_reads_evict_nothing_and_its_writes_only_what_they_replace() {
    let volume = Volume::with_classes(CLASSES);
    let mount = volume.mount();
    let path = mount.path("table");
    fs::write(&path, pattern(4 * MIB)).unwrap();
    // The kernel is free to drop pages at any time, so one round that keeps them is enough.
    wait_until("the pages outlast a backup", || {
        fs::read(&path).unwrap();
        Tenant::run("backup", || {
            assert_eq!(fs::read(&path).unwrap().len(), 4 * MIB);
            read_write(&path).write_all_at(&[1; 4096], 8192).unwrap();
        });
        cached_bytes(&path) == 4 * MIB - 4096
    });
}

#[test]
fn it_agrees_with_the_cached_and_mapped_access_of_other_classes() {
    let volume = Volume::with_classes(CLASSES);
    let mount = volume.mount();
    let path = mount.path("table");
    fs::write(&path, [0; 8192]).unwrap();
    Tenant::run("database", || {
        let (file, mapping) = (read_write(&path), Mapping::of(&read_write(&path)));
        let backup_replaces = |old: &[u8; 6], new: &[u8; 6]| {
            Tenant::run("backup", || {
                let file = read_write(&path);
                assert_eq!(&first_bytes(&file), old);
                file.write_all_at(new, 0).unwrap();
            });
        };
        file.write_all_at(b"cached", 0).unwrap();
        backup_replaces(b"cached", b"second");
        assert_eq!(&first_bytes(&file), b"second");
        mapping.0[..10].copy_from_slice(b"mapped too");
        backup_replaces(b"mapped", b"fourth");
        assert_eq!(&mapping.0[..10], b"fourth too");
        Tenant::run("backup", || {
            read_write(&path).write_all_at(b"longer", 8192).unwrap();
        });
        assert!(fs::read(&path).unwrap().ends_with(b"longer"));
    });
}

#[test]
fn its_programs_map_and_execute_files() {
    let volume = Volume::with_classes(CLASSES);
    let mount = volume.mount();
    let path = mount.path("index");
    fs::write(&path, pattern(MIB)).unwrap();
    Tenant::run("backup", || {
        let (file, mapping) = (read_write(&path), Mapping::of(&read_write(&path)));
        assert!(mapping.0 == pattern(MIB));
        mapping.0[..6].copy_from_slice(b"mapped");
        assert_eq!(&first_bytes(&file), b"mapped");
        file.write_all_at(b"direct", 100).unwrap();
        assert_eq!(&mapping.0[100..106], b"direct");
    });
    assert_eq!(&first_bytes(&File::open(&path).unwrap()), b"mapped");
    let script = "cp /bin/echo .; ./echo runs";
    let mut shell = command("sh");
    let said = shell.args(["-ec", script]).current_dir(mount.dir());
    assert_eq!(said.succeeds(), "runs\n");
}

#[test]
fn what_it_maps_or_copies_or_writes_through_anothers_open_does_not_stay() {
    let volume = Volume::with_classes(CLASSES);
    let mount = volume.mount();
    let [source, copy, output] = ["source", "copy", "output"].map(|name| mount.path(name));
    let data = pattern(20 * MIB);
    fs::write(&source, &data).unwrap();
    drop_page_cache(&source);
    Tenant::run("backup", || {
        assert!(Mapping::of(&read_write(&source)).0 == data);
    });
    wait_until("the mapped pages are gone", || cached_bytes(&source) == 0);
    command("cp").arg(&source).arg(&copy).succeeds();
    let opened_by_another = File::create(&output).unwrap();
    (command("cat").arg(&source).stdout(opened_by_another)).succeeds();
    for path in [&source, &copy, &output] {
        wait_until("the pages are gone", || cached_bytes(path) == 0);
        assert!(fs::read(path).unwrap() == data);
    }
}

#[test]
fn mapping_a_library_leaves_the_pages_that_other_classes_use() {
    let volume = Volume::with_classes(CLASSES);
    let mount = volume.mount();
    let path = mount.path("library.so");
    fs::write(&path, pattern(MIB)).unwrap();
    fs::set_permissions(&path, fs::Permissions::from_mode(0o755)).unwrap();
    let _in_use = File::open(&path).unwrap();
    wait_until("the pages outlast a mapping", || {
        fs::read(&path).unwrap();
        Tenant::run("backup", || {
            assert_eq!(Mapping::of(&read_write(&path)).0.len(), MIB)
        });
        cached_bytes(&path) == MIB
    });
}
