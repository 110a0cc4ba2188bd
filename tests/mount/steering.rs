//! Seeing and steering: `check-config`, `stats`, `top`, `which` and `run`.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::harness::*;

/// `closed` admits only a user who does not run the tests.
const CLASSES: &str = "[class.batch]
[class.logs]
[class.closed]
allow = 70000

[[rule]]
class = 'closed'
process = 'worker'

[[rule]]
class = 'logs'
path = '/log'

[[rule]]
class = 'batch'
process = 'worker'
";

fn run_in(class: &str, mount: &Mount, script: &str) -> Command {
    let mut run = qosfs("run");
    run.args(["--class", class]).arg(mount.dir());
    run.args(["--", "sh", "-ec", script]).arg(mount.dir());
    run
}

/// A process that keeps writing to the mount.
fn writer(name: &str, mount: &Mount) -> Tenant {
    let path = mount.path(&format!("file-{}", fastrand::u64(..)));
    let tenant = Tenant::start(name, || {
        loop {
            fs::write(&path, [0; 1000]).unwrap();
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
    });
    wait_until("the writer has started", || path.exists());
    tenant
}

#[test]
fn check_config_prints_the_meaning_warns_and_refuses() {
    let volume = Volume::without_image();
    fs::write(&volume.class_file, CLASSES).unwrap();
    let output = qosfs("check-config")
        .arg(&volume.class_file)
        .output()
        .unwrap();
    let [meaning, warnings] =
        [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
    assert!(
        output.status.success() && meaning.contains("24.4%  allow 70000"),
        "{meaning}"
    );
    assert!(
        warnings.contains("line 14: anyone can claim class `batch`")
            && !warnings.contains("closed"),
        "{warnings}"
    );

    fs::write(&volume.class_file, "[class.a]\nwieght = 1").unwrap();
    qosfs("check-config")
        .arg(&volume.class_file)
        .fails_saying(&["classes.toml: line 2", "`weight`?"]);
}

#[test]
fn which_names_the_class_the_deciding_rule_and_the_rules_passed_over() {
    let volume = Volume::with_classes(CLASSES);
    let mount = volume.mount();
    let worker = writer("worker", &mount);
    let which = |pid: Pid| {
        let mut which = qosfs("which");
        which.arg(mount.dir()).arg(pid.to_string());
        which
    };
    assert_eq!(
        which(worker.pid()).succeeds(),
        "batch
  rule 3 (line 14): process is worker
  not allowed in class `closed`, despite rule 1 (line 6): process is worker
  on some files, class `logs` by rule 2 (line 10): path is /log
"
    );
    assert!(
        which(worker.pid())
            .arg(mount.path("log/new"))
            .succeeds()
            .starts_with("logs\n  rule 2")
    );
    assert_eq!(
        which(Pid::this()).arg("/data").succeeds(),
        "default\n  no rule decides\n"
    );
    which(Pid::from_raw(i32::MAX)).fails_saying(&["no process"]);
}

#[test]
fn run_charges_a_command_its_children_and_what_it_leaves_in_the_background() {
    let volume = Volume::with_classes(CLASSES);
    let mount = volume.mount();
    let script = r#"printf 1 >"$0/a"; env -i sh -c "printf 23 >'$0/log'"
        setsid sh -c "until [ -e '$0/go' ]; do sleep 0.05; [ -e '$0/a' ] || exit; done; printf 4567 >'$0/b'" >/dev/null 2>&1 &"#;
    run_in("batch", &mount, script).succeeds();
    assert_eq!(mount.counter("batch", "write_bytes"), 3);
    fs::write(mount.path("go"), "").unwrap();
    let written = |class| mount.counter(class, "write_bytes");
    wait_until("the orphan has written", || {
        written("batch") + written("default") == 7
    });
    assert_eq!(written("batch"), 7);
}

#[test]
fn run_ends_as_its_command_does_and_passes_signals_on() {
    let volume = Volume::with_classes(CLASSES);
    let mount = volume.mount();
    assert_eq!(
        run_in("batch", &mount, "exit 7").status().unwrap().code(),
        Some(7)
    );
    let direct = |command_line: &[&str]| {
        let mut run = Command::new(QOSFS);
        run.args(["run", "--class", "batch"])
            .arg(mount.dir())
            .arg("--")
            .args(command_line);
        run
    };
    direct(&["/no/such/program"]).fails_saying(&["cannot run", "127"]);
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        // The command cannot end by itself while its input is open.
        let mut run = direct(&["sh", "-c", "echo $$; exec cat"])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let _input = run.stdin.take();
        let command = BufReader::new(run.stdout.take().unwrap())
            .lines()
            .next()
            .unwrap()
            .unwrap();
        kill(Pid::from_raw(run.id() as i32), signal).unwrap();
        assert_eq!(run.wait().unwrap().signal(), Some(signal as i32));
        // An orphan stays a zombie where nobody reaps it.
        wait_until("the command has ended", || {
            let status = fs::read_to_string(format!("/proc/{command}/status"));
            status.map_or(true, |status| status.contains("State:\tZ"))
        });
    }
}

#[test]
fn no_name_path_attribute_or_run_gets_past_an_allow_list() {
    let volume = Volume::with_classes(&format!(
        "{CLASSES}[[rule]]\nclass = 'closed'\npath = '/db'"
    ));
    let mount = volume.mount();
    Tenant::run("worker", || fs::write(mount.path("file"), "name").unwrap());
    fs::write(mount.path("db"), "path").unwrap();
    let path = std::ffi::CString::new(mount.path("db").to_str().unwrap()).unwrap();
    // SAFETY: the strings end in a zero byte, and the value has the length given.
    let set = unsafe {
        libc::setxattr(
            path.as_ptr(),
            c"user.qosfs.write_rate".as_ptr(),
            c"1MB/s".as_ptr().cast(),
            5,
            0,
        )
    };
    assert_eq!(set, 0);
    fs::write(mount.path("db"), "rate").unwrap();
    run_in("closed", &mount, r#"echo >"$0/ran""#).fails_saying(&["not allowed", "`allow`"]);
    run_in("btach", &mount, "true").fails_saying(&["did you mean `batch`?"]);
    assert!(!mount.path("ran").exists());
    assert_eq!(
        ["closed", "batch", "default"].map(|class| mount.counter(class, "write_bytes")),
        [0, 4, 8]
    );
}

#[test]
fn hostile_names_stay_text_in_every_view_and_in_the_log() {
    let volume = Volume::with_classes(
        r#"class."c\u001b[2J\n" = {}
        rule = [{ class = "c\u001b[2J\n", process = "p\u001b*" }]"#,
    );
    let mount = volume.mount();
    let process = writer("p\x1b[2J\n", &mount);
    let view = |name, options: &[&str]| qosfs(name).arg(mount.dir()).args(options).succeeds();
    let top = || view("top", &["--count", "1", "--interval", "200ms", "--details"]);
    let entry = format!(r"p\u{{1b}}[2J\n[{}]", process.pid());
    wait_until("top shows the process", || top().contains(&entry));
    for text in [
        top(),
        view("stats", &[]),
        view("stats", &["--json"]),
        view("which", &[&process.pid().to_string()]),
        qosfs("check-config").arg(&volume.class_file).succeeds(),
        fs::read_to_string(mount.path(".qosfs/metrics")).unwrap(),
        mount.log(),
    ] {
        assert!(
            text.contains("[2J") && !text.contains('\x1b') && !text.contains("[2J\n"),
            "{text}"
        );
    }
}

#[test]
fn a_directory_that_is_no_mount_is_named_by_every_view() {
    let volume = Volume::without_image();
    for (name, rest) in [
        ("stats", &[][..]),
        ("top", &[]),
        ("why", &[]),
        ("config", &[]),
        ("which", &["1"]),
        ("run", &["--class", "a", "true"]),
    ] {
        qosfs(name)
            .arg(&volume.dir)
            .args(rest)
            .fails_saying(&["no qosfs volume is mounted"]);
    }
}

mod as_root {
    use super::*;

    #[test]
    #[ignore = "needs root"]
    fn a_user_sees_no_process_of_another() {
        let volume = Volume::with_classes(CLASSES);
        let mount = volume.mount();
        let secret = writer("secret-job", &mount);
        wait_until("root sees the process", || {
            mount.stats().to_string().contains("secret-job")
        });
        let as_user = |name| {
            let mut command = command_as(70_000, volume.binary_for_all());
            command.arg(name).arg(mount.dir());
            command
        };
        let views = [
            as_user("stats").arg("--json").succeeds(),
            as_user("top").args(["-n1", "--details"]).succeeds(),
        ];
        assert!(
            views
                .iter()
                .all(|view| view.contains("default") && !view.contains("secret")),
            "{views:?}"
        );
        as_user("which")
            .arg(secret.pid().to_string())
            .fails_saying(&["another user's"]);
    }

    #[test]
    #[ignore = "needs root"]
    fn a_supplementary_group_counts_for_rules_and_allow_lists() {
        let volume = Volume::with_classes(
            "class.staff.allow = '@70001'\nrule = [{ class = 'staff', gid = 70001 }]",
        );
        let mount = volume.mount();
        Tenant::run("member", || {
            nix::unistd::setgroups(&[70_001.into()]).unwrap();
            fs::write(mount.path("file"), "four").unwrap();
        });
        fs::write(mount.path("file"), "root is no member").unwrap();
        assert_eq!(mount.counter("staff", "write_bytes"), 4);
    }
}
