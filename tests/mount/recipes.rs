//! The class files of docs/recipes.md put processes where the page says that they do.

mod as_root {
    use std::fs::{self, Permissions};
    use std::os::unix::fs::PermissionsExt;
    use std::process::Command;

    use crate::harness::*;

    const POSTGRES: u32 = 70_001;
    const JELLYFIN: u32 = 70_002;
    const STRANGER: u32 = 70_005;

    fn classes_of(heading: &str) -> String {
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
        for (name, uid) in [("postgres", POSTGRES), ("jellyfin", JELLYFIN)] {
            classes = classes.replace(&format!("user = \"{name}\""), &format!("user = {uid}"));
            classes = classes.replace(&format!("\"{name}\"]"), &format!("{uid}]"));
        }
        classes
    }

    fn open_to_all(volume: &Volume) -> Mount<'_> {
        let mount = volume.mount();
        fs::set_permissions(mount.dir(), Permissions::from_mode(0o777)).unwrap();
        mount
    }

    /// The classes that are charged for the writes of `command`.
    fn charged(mount: &Mount, command: &mut Command) -> Vec<String> {
        let written = || {
            let stats = mount.stats();
            let classes = stats["classes"].as_object().unwrap().iter();
            classes
                .map(|(name, class)| (name.clone(), class["write_bytes"].as_u64().unwrap()))
                .collect::<Vec<_>>()
        };
        let before = written();
        command.current_dir(mount.dir()).succeeds();
        let grown = written()
            .into_iter()
            .filter(|now| now.1 > 0 && !before.contains(now));
        grown.map(|(name, _)| name).collect()
    }

    /// Runs each script as its user, and checks that its writes go to its class and to no other.
    /// In a script, `named NAME` renames the shell.
    fn check(heading: &str, cases: &[(u32, &str, &str)]) {
        let volume = Volume::with_classes(&classes_of(heading));
        let mount = open_to_all(&volume);
        for (uid, script, class) in cases {
            let whole = format!("named() {{ printf $1 >/proc/$$/comm; }}; umask 0; {script}");
            let charged = charged(&mount, command_as(*uid, "sh").args(["-ec", &whole]));
            assert_eq!(charged, [*class], "uid {uid}: {script}");
        }
    }

    #[test]
    #[ignore = "needs root"]
    fn a_database_beside_its_backup() {
        check(
            "## A database",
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
    fn the_backup_of_a_database_stays_out_of_the_page_cache() {
        let volume = Volume::with_classes(&classes_of("## A database"));
        let mount = volume.mount();
        let [table, archive] = ["table", "archive"].map(|name| mount.path(name));
        fs::write(&table, pattern(MIB)).unwrap();
        drop_page_cache(&table);
        let mut tar = command("tar");
        tar.args(["-cf", "archive", "table"])
            .current_dir(mount.dir())
            .succeeds();
        assert_eq!([cached_bytes(&table), cached_bytes(&archive)], [0, 0]);
    }

    #[test]
    #[ignore = "needs root"]
    fn a_media_server() {
        check(
            "## A media server",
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
    fn a_machine_that_many_users_share() {
        const WRITE: &str = "umask 0; echo >file";
        const RUN_AWAY: &str = "$0 run --class default . -- echo >file || echo >file";
        let cgroups = Cgroups::new();
        let classes = classes_of("## A machine").replace("\"/", &format!("\"{}/", cgroups.top));
        let volume = Volume::with_classes(&classes);
        let (mount, binary) = (open_to_all(&volume), volume.binary_for_all());
        let manager = "user.slice/user-59001.slice/user@59001.service";
        std::os::unix::fs::chown(cgroups.make(manager), Some(59_001), None).unwrap();
        for (cgroup, uid, script, class) in [
            ("system.slice/cron.service", 0, WRITE, "default"),
            (
                "user.slice/user-59001.slice/session-1.scope",
                59_001,
                WRITE,
                "people/59001",
            ),
            (
                &format!("{manager}/machine.slice/mine"),
                59_001,
                WRITE,
                "people/59001",
            ),
            (
                "user.slice/user-59002.slice",
                59_002,
                RUN_AWAY,
                "people/59002",
            ),
            (
                "machine.slice/libpod-a.scope",
                0,
                WRITE,
                "containers/libpod-a.scope",
            ),
            (
                "machine.slice/libpod-a.scope/made/inside",
                59_001,
                RUN_AWAY,
                "containers/libpod-a.scope",
            ),
            (
                "machine.slice/libpod-b.scope",
                0,
                WRITE,
                "containers/libpod-b.scope",
            ),
            (
                "system.slice/docker-c.scope/init.scope",
                0,
                WRITE,
                "containers/docker-c.scope",
            ),
            ("docker/d", 0, WRITE, "containers/d"),
            (
                &format!("{manager}/user.slice/libpod-e.scope"),
                100_033,
                WRITE,
                "containers/user-59001.slice",
            ),
            (
                &format!("{manager}/user.slice/libpod-f.scope"),
                100_999,
                WRITE,
                "containers/user-59001.slice",
            ),
        ] {
            let charged = charged(&mount, &mut cgroups.shell(cgroup, uid, script, &binary));
            assert_eq!(charged, [class], "uid {uid} in {cgroup}");
        }
    }
}
