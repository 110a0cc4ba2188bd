//! `qosfs why`.

use std::fs;

use crate::harness::*;

const CLASSES: &str = "class.backup = { limit_write = '1kB/s' }
class.nightly.parent = 'backup'
rule = [{ class = 'nightly', path = '/dump' }]";

#[test]
fn a_throttled_process_its_user_and_its_class_get_the_key_and_a_command_that_works() {
    let volume = Volume::with_classes(CLASSES);
    let mount = volume.mount();
    let writer = Tenant::start("dumper", || {
        fs::write(mount.path("dump"), pattern(MIB)).unwrap()
    });
    let why = |words: &[&str]| qosfs("why").arg(mount.dir()).args(words).succeeds();
    let (pid, uid) = (writer.pid().to_string(), nix::unistd::geteuid().to_string());
    wait_until("the wait shows", || {
        why(&["--class", "nightly"]).contains("for a limit")
    });
    for words in [
        &["--pid", &pid][..],
        &["--user", &uid],
        &[],
        &["--class", "backup"],
    ] {
        let answer = why(words);
        let opening = answer.lines().next().unwrap();
        assert!(
            opening.contains("`nightly`") && answer.lines().count() <= 6,
            "{answer}"
        );
        assert!(
            answer.contains("`limit_write` of class `backup`, which is 1kB/s"),
            "{answer}"
        );
    }
    let answer = why(&[]);
    let (_, advice) = answer.split_once("qosfs set ").unwrap();
    qosfs("set").args(advice.split_whitespace()).succeeds();
    assert_eq!(
        mount.stats()["classes"]["backup"]["limits"]["limit_write"],
        2000
    );
    let top = qosfs("top")
        .arg(mount.dir())
        .args(["-n1", "--filter", "night"])
        .succeeds();
    assert!(
        top.lines()
            .any(|line| line.starts_with("nightly") && line.ends_with("limit")),
        "{top}"
    );
}

#[test]
fn a_subject_that_does_not_exist_is_named() {
    let volume = Volume::with_classes(CLASSES);
    let mount = volume.mount();
    for (flag, value, phrase) in [
        ("--class", "nightyl", "did you mean `nightly`?"),
        ("--user", "no-such-user", "no user `no-such-user`"),
        ("--pid", "4999999", "sees no process"),
    ] {
        qosfs("why")
            .arg(mount.dir())
            .args([flag, value])
            .fails_saying(&[phrase]);
    }
}

mod as_root {
    use std::io::Write;

    use super::*;

    #[test]
    #[ignore = "needs root"]
    fn another_users_process_is_named_only_to_root() {
        let volume =
            Volume::with_classes("class.job = {}\nrule = [{ class = 'job', process = 'secret' }]");
        let (mount, binary) = (volume.mount(), volume.binary_for_all());
        let commit = |name: &str| loop {
            let mut file = fs::File::create(mount.path(name)).unwrap();
            file.write_all(b"data")
                .and_then(|()| file.sync_all())
                .unwrap();
            std::thread::sleep(std::time::Duration::from_millis(20));
        };
        let secret = Tenant::start("secret", || commit("a"));
        let _other = Tenant::start("other", || commit("b"));
        let why = |uid, words: &[&str]| {
            command_as(uid, &binary)
                .arg("why")
                .arg(mount.dir())
                .args(words)
                .outcome()
        };
        wait_until("root sees the process", || {
            why(0, &["--class", "default"]).unwrap().contains("secret")
        });
        for words in [["--class", "default"], ["--user", "root"]] {
            let answer = why(70_000, &words).unwrap();
            assert!(
                answer.contains("`job`") && !answer.contains("secret"),
                "{answer}"
            );
        }
        let refusal = why(70_000, &["--pid", &secret.pid().to_string()]).unwrap_err();
        assert!(refusal.contains("another user's"), "{refusal}");
    }
}
