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
    let input = volume.beside("input");
    nix::unistd::mkfifo(&input, nix::sys::stat::Mode::S_IRWXU).unwrap();
    let mut feed = File::options().read(true).write(true).open(&input).unwrap();
    writer.args(["bs=1", "conv=notrunc", "status=none"]);
    writer.arg(format!("if={}", input.display()));
    writer.arg(format!("of={}", mount.path("file").display()));
    let _process = Tenant::start("shell", || {
        fs::write(mount.path("file"), b"before").unwrap();
        panic!("{}", writer.exec());
    });
    wait_until("the new program is charged", || {
        feed.write_all(b"1").unwrap();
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

mod as_root {
    use super::*;

    /// Runs `script` beside a daemon, in a pid namespace whose `/proc` is still the host's. It has
    /// the binary and the mount point as `$0` and `$1`.
    fn in_a_pid_namespace(volume: &Volume, script: &str) -> String {
        let script = format!(
            r#""$0" mount --foreground --config "$2" "$3" "$1" &
            until [ -e "$1/.qosfs" ]; do kill -0 $!; sleep 0.02; done
            {script}
            kill $!; wait"#
        );
        let mut shell = command("unshare");
        shell.args([
            "--pid",
            "--fork",
            "--kill-child",
            "sh",
            "-ec",
            &script,
            QOSFS,
        ]);
        shell.args([&volume.dir, &volume.class_file, &volume.image]);
        shell.succeeds()
    }

    #[test]
    #[ignore = "needs root"]
    fn callers_are_not_looked_up_in_the_proc_of_another_pid_namespace() {
        let script = r#"dd if=/dev/zero of="$1/file" bs=5 count=1; cat "$1/.qosfs/stats.json""#;
        let stats = in_a_pid_namespace(&volume_with_a_tenant(), script);
        let stats: serde_json::Value = serde_json::from_str(&stats).unwrap();
        assert_eq!(stats["classes"]["tenant"]["write_bytes"], 5);
    }

    #[test]
    #[ignore = "needs root"]
    fn which_never_answers_for_a_stranger_with_the_same_id_in_another_pid_namespace() {
        let volume = volume_with_a_tenant();
        let mount = volume.mount();
        let script = r#"printf tenant >/proc/self/comm; "$0" which "$1" $$ 2>&1; :"#;
        let mut shell = command("unshare");
        shell.args(["--pid", "--fork", "sh", "-c", script, QOSFS]);
        let answer = shell.arg(mount.dir()).succeeds();
        // Kernels before 6.11 cannot translate the id.
        assert!(
            answer.starts_with("tenant\n") || answer.contains("your pid namespace"),
            "{answer}"
        );
    }

    #[test]
    #[ignore = "needs root"]
    fn root_without_its_capabilities_does_not_get_the_daemons() {
        let volume = Volume::with_classes("class.unruled = {}");
        let mount = volume.mount();
        let powerless = |arguments: &[&str]| {
            let mut command = command("setpriv");
            command.args(["--bounding-set=-all", "--inh-caps=-all", QOSFS]);
            command.args(arguments).arg(mount.dir());
            command
        };
        powerless(&["reload"]).fails_saying(&["CAP_SYS_ADMIN"]);
        (powerless(&["run", "--class", "unruled"]).arg("true")).fails_saying(&["not allowed"]);
        powerless(&["sync"]).succeeds();
        qosfs("reload").arg(mount.dir()).succeeds();
    }
}
