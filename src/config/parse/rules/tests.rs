use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::Path;

use crate::config::{Condition, Config};

fn config(key: &str, value: &str) -> Config {
    Config::parse(format!("[[rule]]\nclass = 'default'\n{key} = '{value}'")).unwrap()
}

/// Checks that each of the `forms` matches `name`, and not `other`.
#[track_caller]
fn assert_forms(key: &str, forms: &[&str], name: &[u8], other: &[u8]) {
    for form in forms {
        let config = config(key, form);
        let matches = |name| match &config.rules[0].conditions[0] {
            Condition::Cgroup(all) | Condition::Path(all) => all.iter().any(|it| it.contains(name)),
            Condition::Exe(all) | Condition::Process(all) => all.iter().any(|it| it.matches(name)),
            other => panic!("{other} has no pattern"),
        };
        assert!(matches(name) && !matches(other), "{key} = '{form}'");
    }
}

#[test]
fn every_form_of_a_cgroup_matches_it_as_proc_shows_it() {
    let forms = [
        r"/system.slice/night\x2dcopy.service",
        r"/system.slice/night\\x2dcopy.service/",
        r"night\x2dcopy.service",
        r"/*/night\x2d*",
        r"{/none,night\x2dcopy.service}",
        r"0::/system.slice/night\x2dcopy.service",
        r"9:name=systemd:/system.slice/night\x2dcopy.service",
        r"/sys/fs/cgroup/system.slice/night\x2dcopy.service",
        r"/sys/fs/cgroup/unified/system.slice/night\x2dcopy.service",
        r"/sys/fs/cgroup/cpu,cpuacct/system.slice/night\x2dcopy.service",
    ];
    let name = br"/system.slice/night\x2dcopy.service/main";
    assert_forms("cgroup", &forms, name, b"/system.slice/nightly.service");
    assert_eq!(config("cgroup", "/sys/fs/cgroup"), config("cgroup", "/"));
}

#[test]
fn every_form_of_a_path_matches_what_the_plain_form_does() {
    let forms = [
        "/café/Film [2020]",
        "/caf?/*[2020]/",
        "caf[èé]",
        "{/café/,/none/}",
        "/café/*/part[[:digit:]]",
        "/**/part1",
    ];
    let name = "/café/Film [2020]/part1".as_bytes();
    assert_forms("path", &forms, name, b"/cafeteria/Film/part");
    assert_forms("path", &[r"/caf\xe9", "/caf?"], b"/caf\xe9/a", b"/caf");
}

#[test]
fn a_long_name_in_braces_is_cut_as_the_kernel_cuts_it() {
    let forms = ["{tar,prometheus-node-exporter}", "prometheus-node-*"];
    assert_forms("process", &forms, b"prometheus-node", b"prometheus");
}

#[test]
fn every_form_of_a_link_matches_its_target() {
    let scratch = tempfile::tempdir().unwrap();
    let root = scratch.path().canonicalize().unwrap();
    std::fs::create_dir(root.join("real")).unwrap();
    std::fs::write(root.join("real/v3.11"), "").unwrap();
    symlink("v3.11", root.join("real/tool")).unwrap();
    symlink("real", root.join("bin")).unwrap();
    let forms = ["bin/tool", "bin/to*", "b?n/{x,tool}", "bin/v3*", "bin/"]
        .map(|form| format!("{}/{form}", root.display()));
    let forms = forms.each_ref().map(String::as_str);
    let path = |name| root.join(name).into_os_string();
    assert_forms("exe", &forms, path("real/v3.11").as_bytes(), b"/v3.11");
    let later = path("real/v3.12");
    assert_forms("exe", &forms[3..], later.as_bytes(), b"/v3.12");

    let shell = Path::new("/bin/sh").canonicalize().unwrap();
    assert!(
        !shell.ends_with("sh"),
        "the test needs /bin/sh to be a link"
    );
    let forms = ["sh", "bin/sh", "s[h]", "{sh,none}", "/bin/s?"];
    assert_forms("exe", &forms, shell.as_os_str().as_bytes(), b"/bin/cat");
}

#[test]
fn a_pattern_that_cannot_match_what_it_names_gets_a_warning() {
    let scratch = tempfile::tempdir().unwrap();
    let script = scratch.path().join("backup");
    std::fs::write(&script, "#!/bin/sh").unwrap();
    for (key, value, phrase) in [
        ("exe", script.to_str().unwrap(), "`process = \"backup\"`"),
        ("exe", "no-such-program", "if it is a link"),
        ("exe", "tar, rsync", "taken as one name"),
        ("path", "/a, /b", "taken as one name"),
        ("path", "~/films", "not expanded"),
        ("exe", "$HOME/bin/*", "not expanded"),
        ("process", "^(tar|rsync)$", "regular expression"),
        ("process", "*/tar", "the key `exe`"),
    ] {
        let found = config(key, value).warnings();
        assert!(found.len() == 1 && found[0].contains(phrase), "{found:?}");
    }
    for (key, value) in [("exe", "sh"), ("path", "/a, b"), ("process", "kworker/*")] {
        assert_eq!(config(key, value).warnings(), [""; 0]);
    }
}
