//! The class files of docs/recipes.md put processes where the page says that they do.

mod as_root {
    use std::fs::{self, Permissions};
    use std::os::unix::fs::PermissionsExt;

    use crate::harness::*;

    const POSTGRES: u32 = 70_001;
    const JELLYFIN: u32 = 70_002;
    const ALICE: u32 = 70_003;
    const BOB: u32 = 70_004;
    const STRANGER: u32 = 70_005;

    fn volume_for(heading: &str) -> Volume {
        let section = include_str!("../../docs/recipes.md")
            .split_once(heading)
            .unwrap()
            .1;
        let mut classes = section
            .split_once("```toml")
            .unwrap()
            .1
            .split_once("```")
            .unwrap()
            .0
            .to_owned();
        for (name, uid) in [
            ("postgres", POSTGRES),
            ("jellyfin", JELLYFIN),
            ("alice", ALICE),
            ("bob", BOB),
        ] {
            classes = classes.replace(&format!("user = \"{name}\""), &format!("user = {uid}"));
            classes = classes.replace(&format!("\"{name}\"]"), &format!("{uid}]"));
        }
        Volume::with_classes(&classes)
    }

    /// Runs each script as its user, and checks that its writes go to its class and to no other.
    /// In a script, `$0` is qosfs and `named NAME` renames the shell.
    fn check(volume: &Volume, cases: &[(u32, &str, &str)]) {
        let mount = volume.mount();
        fs::set_permissions(mount.dir(), Permissions::from_mode(0o777)).unwrap();
        let written = || {
            let stats = mount.stats();
            let classes = stats["classes"].as_object().unwrap().iter();
            classes
                .map(|(name, class)| (name.clone(), class["write_bytes"].as_u64()))
                .collect::<Vec<_>>()
        };
        let binary = volume.binary_for_all();
        for (uid, script, class) in cases {
            let before = written();
            let whole = format!("named() {{ printf $1 >/proc/$$/comm; }}; umask 0; {script}");
            let mut shell = command_as(*uid, "sh");
            shell
                .args(["-ec", &whole])
                .arg(&binary)
                .current_dir(mount.dir())
                .succeeds();
            let charged: Vec<_> = written()
                .into_iter()
                .filter(|now| !before.contains(now))
                .map(|(name, _)| name)
                .collect();
            assert_eq!(charged, [*class], "uid {uid}: {script}");
        }
    }

    #[test]
    #[ignore = "needs root"]
    fn a_database_beside_its_backup() {
        check(
            &volume_for("## A database"),
            &[
                (POSTGRES, "echo >table", "database"),
                (POSTGRES, "tar -cf archive table", "backup"),
                (POSTGRES, "mkdir backups; echo >backups/dump", "backup"),
                (0, "tar -cf archive table", "backup"),
                (STRANGER, "named postgres; echo >table", "default"),
            ],
        );
    }

    #[test]
    #[ignore = "needs root"]
    fn a_media_server() {
        check(
            &volume_for("## A media server"),
            &[
                (JELLYFIN, "mkdir films; echo >films/a.mkv", "playback"),
                (JELLYFIN, "named ffprobe; echo >films/a.mkv", "library"),
                (JELLYFIN, "echo >thumbnail.jpg", "library"),
                (STRANGER, "echo >films/a.mkv", "default"),
                (
                    STRANGER,
                    "mkdir incoming; echo >incoming/b.mkv",
                    "downloads",
                ),
            ],
        );
    }

    #[test]
    #[ignore = "needs root"]
    fn a_machine_that_several_users_share() {
        check(
            &volume_for("## A machine"),
            &[
                (ALICE, "echo >file", "alice"),
                (ALICE, "ionice -c idle echo >file", "alice-batch"),
                (
                    ALICE,
                    "$0 run --class alice-batch . -- echo >file",
                    "alice-batch",
                ),
                (BOB, "ionice -c idle echo >file", "bob"),
                (0, "echo >file", "default"),
                (
                    STRANGER,
                    "$0 run --class default . -- echo >file || echo >file",
                    "guests",
                ),
            ],
        );
    }
}
