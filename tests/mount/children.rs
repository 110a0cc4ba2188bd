//! Automatic classes, and class files that name accounts.

use std::fs;

use nix::unistd::{User, geteuid};

use crate::harness::*;

#[test]
fn a_users_child_is_named_after_the_account_and_made_by_use_and_not_by_asking() {
    let volume = Volume::with_classes(
        "class.people.each.by = 'user'\nrule = [{ class = 'people', process = 'person' }]",
    );
    let mount = volume.mount();
    let account = User::from_uid(geteuid()).unwrap();
    let child = format!(
        "people/{}",
        account.map_or(geteuid().to_string(), |it| it.name)
    );
    let idler = Tenant::start("person", || {
        loop {
            std::thread::park()
        }
    });
    wait_until("`which` names the child", || {
        let answer = qosfs("which")
            .arg(mount.dir())
            .arg(idler.pid().to_string())
            .succeeds();
        answer.starts_with(&format!("{child}\n"))
    });
    assert_eq!(mount.stats()["classes"]["people"]["each"]["children"], 0);
    Tenant::run("person", || fs::write(mount.path("file"), "four").unwrap());
    assert_eq!(mount.counter(&child, "write_bytes"), 4);
    assert_eq!(mount.counter("people", "write_bytes"), 0);
}

#[test]
fn an_account_that_is_gone_stops_no_mount_and_opens_no_class() {
    let volume = Volume::with_classes("include = 'gone.toml'\nrule = [{ class = 'closed' }]");
    let gone = "class.closed.allow = 'no-such-user'\nclass.theirs = {}\n\
        rule = [{ class = 'theirs', user = 'no-such-user' }]";
    fs::write(volume.beside("gone.toml"), gone).unwrap();
    let complaint = ["gone.toml: line 1", "no user `no-such-user`"];
    qosfs("check-config")
        .arg(&volume.class_file)
        .fails_saying(&complaint);
    let mount = volume.mount();
    assert!(mount.log().contains("gone.toml: line 3") && mount.log().contains("matches nobody"));
    fs::write(mount.path("file"), "four").unwrap();
    assert_eq!(mount.counter("default", "write_bytes"), 4);
    let mut run = qosfs("run");
    run.args(["--class", "closed"])
        .arg(mount.dir())
        .arg("true")
        .fails_saying(&["not allowed"]);
    qosfs("set")
        .arg(mount.dir())
        .args(["theirs", "weight=5"])
        .succeeds();
    assert_eq!(mount.stats()["missing_accounts"], 2);
    qosfs("reload").arg(mount.dir()).fails_saying(&complaint);
    mount.reload("");
    assert_eq!(mount.stats()["missing_accounts"], 0);
}

#[test]
fn check_config_folds_200_users_into_a_screen_or_two_and_sums_their_shares() {
    let volume = Volume::without_image();
    let user = |uid| {
        format!("[class.u{uid}]\nparent = 'people'\n[[rule]]\nclass = 'u{uid}'\nuid = {uid}\n")
    };
    let users: String = (1000..1200).map(user).collect();
    fs::write(
        &volume.class_file,
        format!("class.people.weight = 890\n{users}"),
    )
    .unwrap();
    let check = |flags: &[&str]| {
        qosfs("check-config")
            .args(flags)
            .arg(&volume.class_file)
            .succeeds()
    };
    let short = check(&[]);
    let words = short.split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(
        short.lines().count() < 60 && words.contains("people 890 89.0%"),
        "{short}"
    );
    assert_eq!(check(&["--all"]).matches("u1199").count(), 2);
}

mod as_root {
    use std::os::unix::fs::{PermissionsExt, chown};

    use super::*;

    #[test]
    #[ignore = "needs root"]
    fn a_user_who_makes_cgroups_where_a_rule_looks_gets_one_child_for_them_all() {
        let cgroups = Cgroups::new();
        let volume = Volume::with_classes(
            "class.pods.each.by = 'cgroup'\nrule = [{ class = 'pods', cgroup = 'qosfs-pods' }]",
        );
        let mount = volume.mount();
        fs::set_permissions(mount.dir(), fs::Permissions::from_mode(0o777)).unwrap();
        chown(cgroups.make("delegated"), Some(70_000), None).unwrap();
        for parent in ["qosfs-pods", "delegated/qosfs-pods"] {
            for name in ["a", "b", "b/c"] {
                let (cgroup, file) = (format!("{parent}/{name}"), mount.path("file"));
                cgroups
                    .shell(&cgroup, 70_000, r#"echo >"$0""#, &file)
                    .succeeds();
            }
        }
        let written =
            ["pods/a", "pods/b", "pods/delegated"].map(|class| mount.counter(class, "write_bytes"));
        assert_eq!(written, [1, 2, 3]);
        assert_eq!(mount.stats()["classes"]["pods"]["each"]["children"], 3);
    }
}
