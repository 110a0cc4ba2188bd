//! Who a request is charged to.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::process::Command;

use crate::harness::*;

/// Whatever else the user of the tests does is in `user`, which for root has the kernel's uid.
fn volume_with_a_tenant() -> Volume {
    let uid = nix::unistd::geteuid();
    Volume::with_classes(&format!(
        r#"
        class.tenant = {{}}
        class.user = {{}}
        rule = [{{ class = "tenant", process = ["tenant", "dd"] }}, {{ class = "user", uid = {uid} }}]
        "#
    ))
}

#[test]
fn a_thread_is_in_the_class_of_its_process() {
    let volume = volume_with_a_tenant();
    let mount = volume.mount();
    let path = mount.path("file");
    Tenant::run("tenant", || {
        let worker = std::thread::Builder::new().name("worker".into());
        let worker = worker.spawn(|| fs::write(path, [1; 5000]).unwrap());
        worker.unwrap().join().unwrap();
    });
    assert_eq!(mount.counter("tenant", "write_bytes"), 5000);
}

#[test]
fn mapped_writes_of_a_process_that_has_exited_are_charged_to_its_class() {
    let volume = volume_with_a_tenant();
    let mount = volume.mount();
    let path = mount.path("file");
    File::create(&path).unwrap().set_len(MIB as u64).unwrap();
    Tenant::run("tenant", || {
        let file = File::options().read(true).write(true).open(&path).unwrap();
        Mapping::of(&file).0.copy_from_slice(&pattern(MIB));
    });
    wait_until("the pages are written back", || {
        mount.counter("tenant", "write_bytes") >= MIB as u64
    });
    assert_eq!(mount.counter("user", "write_bytes"), 0);
    assert_eq!(mount.counter("default", "write_bytes"), 0);
    drop_page_cache(&path);
    assert!(fs::read(&path).unwrap() == pattern(MIB));
}

#[test]
fn an_inherited_file_is_charged_to_the_writer_and_not_the_opener() {
    let volume = volume_with_a_tenant();
    let mount = volume.mount();
    let file = File::create(mount.path("dump")).unwrap();
    let mut dump = command("dd");
    dump.args(["if=/dev/zero", "bs=4096", "count=3"]);
    dump.stdout(file).succeeds();
    assert_eq!(mount.counter("tenant", "write_bytes"), 3 * 4096);
    assert_eq!(mount.counter("user", "write_bytes"), 0);
}

#[test]
fn the_kernel_keeps_no_write_to_itself() {
    let volume = volume_with_a_tenant();
    let mount = volume.mount();
    let mut file = File::create(mount.path("file")).unwrap();
    file.write_all(b"seven b").unwrap();
    assert_eq!(mount.counter("user", "write_bytes"), 7);
}

#[test]
fn a_process_changes_class_when_it_runs_another_program() {
    let volume = volume_with_a_tenant();
    let mount = volume.mount();
    let mut writer = Command::new("dd");
    writer.args(["if=/dev/zero", "bs=512", "conv=notrunc", "status=none"]);
    writer.arg("oflag=direct").arg("count=400000");
    writer.arg(format!("of={}", mount.path("file").display()));
    let _process = Tenant::start("shell", || {
        fs::write(mount.path("file"), b"before").unwrap();
        panic!("{}", writer.exec());
    });
    wait_until("the new program is charged", || {
        mount.counter("tenant", "write_bytes") > 0
    });
}

#[test]
fn an_exe_rule_does_not_deadlock_a_program_that_starts_from_the_mount() {
    let classes = r#"
        class.tenant = {}
        rule = [{ class = "tenant", exe = "**/mnt/dd" }]
    "#;
    let volume = Volume::with_classes(classes);
    let mount = volume.mount();
    let program = mount.path("dd");
    // Written by another process, since a program that is open for writing cannot be run.
    command("cp").arg("/bin/dd").arg(&program).succeeds();
    drop_page_cache(&program);
    let mut writer = command(&program);
    writer.args(["if=/dev/zero", "bs=512", "count=1"]);
    writer.stdout(File::create(mount.path("file")).unwrap());
    wait_until("the program is charged", || {
        writer.succeeds();
        mount.counter("tenant", "write_bytes") > 0
    });
}

#[test]
fn a_path_rule_follows_a_rename() {
    let classes = r#"
        class.media = {}
        rule = [{ class = "media", path = "/media/**" }]
    "#;
    let volume = Volume::with_classes(classes);
    let mount = volume.mount();
    fs::create_dir_all(mount.path("media/films")).unwrap();
    fs::write(mount.path("media/films/one"), [1; 100]).unwrap();
    fs::rename(mount.path("media/films"), mount.path("films")).unwrap();
    fs::write(mount.path("films/one"), [1; 30]).unwrap();
    assert_eq!(mount.counter("media", "write_bytes"), 100);
    assert_eq!(mount.counter("default", "write_bytes"), 30);
}

#[test]
fn a_path_rule_that_includes_the_mount_point_gets_a_warning() {
    let volume = Volume::new();
    let dir = volume.dir.display();
    let rule = |path| format!("[[rule]]\nclass = 'default'\npath = '{dir}{path}'\n");
    fs::write(&volume.class_file, ["/dumps", "2/dumps"].map(rule).concat()).unwrap();
    let log = volume.mount().log();
    assert!(log.contains("line 1: a `path` starts at the root"), "{log}");
    assert!(!log.contains("line 4: a `path`"), "{log}");
}

#[test]
fn creating_a_file_books_the_rates_of_the_directions_that_it_is_opened_for() {
    let classes = r#"
        scheduler.capacity = "40MB/s"
        rule = [{ class = "default", path = "*", read_rate = "1MB/s", write_rate = "2MB/s" }]
    "#;
    let volume = Volume::with_classes(classes);
    let mount = volume.mount();
    let mut options = File::options();
    options.read(true).write(true).create_new(true);
    let _file = options.open(mount.path("file")).unwrap();
    assert_eq!(mount.stats()["booked_bytes_per_second"], 3_000_000);
}
