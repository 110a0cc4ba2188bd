//! `set`, `unset` and `config`.

use std::fs;

use serde_json::json;

use crate::harness::*;

const CLASSES: &str = "scheduler.capacity = '10MB/s'
class.backup = { weight = 25, limit = '1kB/s' }
rule = [{ class = 'backup', process = 'backup' }]";

fn on(mount: &Mount, name: &str, words: &str) -> std::process::Command {
    let mut command = qosfs(name);
    command.arg(mount.dir()).args(words.split_whitespace());
    command
}

#[test]
fn a_limit_that_is_taken_away_frees_the_call_that_waits_and_returns_when_it_is_unset() {
    let volume = Volume::with_classes(CLASSES);
    let mount = volume.mount();
    let writer = Tenant::start("backup", || {
        fs::write(mount.path("file"), pattern(4 * MIB)).unwrap()
    });
    mount.wait_for_held_calls("backup", 1);
    on(&mount, "set", "backup limit=none weight=50 --for 8h").succeeds();
    writer.succeeds();
    mount.reload(&CLASSES.replace("1kB", "2kB"));
    let backup = &mount.stats()["classes"]["backup"];
    assert_eq!(
        (&backup["limits"], &backup["weight"]),
        (&json!({}), &json!(50))
    );
    assert!(
        on(&mount, "stats", "")
            .succeeds()
            .contains("limit=none for ")
    );

    let in_force = volume.beside("in-force.toml");
    fs::write(&in_force, on(&mount, "config", "").succeeds()).unwrap();
    let meaning = qosfs("check-config").arg(&in_force).succeeds();
    assert!(
        meaning.contains(" 50 ") && !meaning.contains("limit"),
        "{meaning}"
    );

    on(&mount, "unset", "backup limit").succeeds();
    assert_eq!(
        mount.stats()["classes"]["backup"]["limits"],
        json!({"limit": 2000})
    );
    on(&mount, "unset", "backup limit").fails_saying(&["no `limit`", "only `weight`"]);
}

#[test]
fn reserve_and_set_are_one_mechanism_under_admission_control() {
    let volume = Volume::with_classes(CLASSES);
    let mount = volume.mount();
    on(&mount, "reserve", "default 6MB/s --for 1h").succeeds();
    assert!(
        on(&mount, "config", "")
            .succeeds()
            .contains("reserve = \"6MB/s\"    # set for")
    );
    assert!(mount.stats()["reservations"][0]["expires_in_seconds"].is_f64());
    on(&mount, "set", "maintenance reserve=5MB/s").fails_saying(&["4MB/s is free"]);
    on(&mount, "set", "backup reserve=1MB/s").fails_saying(&["above the limit of 1kB/s"]);
    on(&mount, "set", "backup limit").fails_saying(&["KEY=VALUE"]);
    on(&mount, "unset", "default").succeeds();
    on(&mount, "set", "maintenance reserve=5MB/s").succeeds();
    on(&mount, "release", "maintenance").succeeds();
    assert_eq!(mount.stats()["booked_bytes_per_second"], 0);
}

mod as_root {
    use super::*;

    #[test]
    #[ignore = "needs root"]
    fn only_the_owner_changes_or_reads_the_classes_or_sees_why_a_reload_failed() {
        let volume = Volume::with_classes(CLASSES);
        let (mount, binary) = (volume.mount(), volume.binary_for_all());
        let as_user = |name, words: &[&str]| {
            let mut command = command_as(70_000, &binary);
            command.arg(name).arg(mount.dir()).args(words);
            command
        };
        for (name, words) in [
            ("set", &["backup", "weight=1"][..]),
            ("unset", &["backup"]),
            ("config", &[]),
        ] {
            as_user(name, words).fails_saying(&["only root"]);
        }
        fs::write(&volume.class_file, "secret = 1").unwrap();
        on(&mount, "reload", "").fails_saying(&["secret"]);
        assert!(mount.stats().to_string().contains("secret"));
        let seen = as_user("stats", &["--json"]).succeeds();
        assert!(
            seen.contains("\"successful\": false") && !seen.contains("secret"),
            "{seen}"
        );
    }
}
