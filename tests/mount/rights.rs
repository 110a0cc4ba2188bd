//! What a caller may do follows its capabilities and its user namespace, and not its uid alone.

mod as_root {
    use std::fs::{self, Permissions};
    use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};

    use crate::harness::*;

    const OWNER: u32 = 60_100;
    const GROUP: u32 = 60_101;
    const USER: &str = "setpriv --reuid 60100 --regid 60100 --clear-groups";
    const MEMBER: &str = "setpriv --reuid 60100 --regid 60100 --groups 60101";
    const STRANGER: &str = "setpriv --reuid 60102 --regid 60102 --clear-groups";
    const WEAK_ROOT: &str = "setpriv --bounding-set -fsetid,-sys_admin --inh-caps -all";
    const STRONG_USER: &str = "setpriv --reuid 60100 --regid 60100 --clear-groups \
        --inh-caps +fsetid,+sys_admin --ambient-caps +fsetid,+sys_admin";
    /// Only its own ids have a name in its namespace.
    const LONE_ROOT: &str = "setpriv --reuid 60100 --regid 60100 --clear-groups unshare -r";

    /// Runs `script` on a new `file` with this mode, and gives its output and the mode afterwards.
    fn after(mount: &Mount, mode: u32, script: &str) -> (String, String) {
        let path = mount.path("file");
        fs::write(&path, "data").unwrap();
        chown(&path, Some(OWNER), Some(GROUP)).unwrap();
        fs::set_permissions(&path, Permissions::from_mode(mode)).unwrap();
        xattr::set(&path, "trusted.note", b"").unwrap();
        let mut shell = command("sh");
        let output = shell
            .args(["-ec", script])
            .current_dir(mount.dir())
            .succeeds();
        let mode = path.metadata().unwrap().mode() & 0o7777;
        fs::remove_file(path).unwrap();
        (output, format!("{mode:o}"))
    }

    #[test]
    #[ignore = "needs root and the package acl"]
    fn an_acl_leaves_set_gid_to_members_and_to_those_with_the_capability_over_the_file() {
        let volume = Volume::new();
        let mount = volume.mount();
        let container_root = format!(
            "mkfifo ../ready ../go; chmod 666 ../ready ../go
            {USER} unshare --user --keep-caps sh -c 'echo >../ready; read go <../go; exec \"$@\"' - \
                setfacl -m mask::rx file &
            read ready <../ready
            echo 0 {OWNER} 2 >/proc/$!/uid_map; echo 0 {OWNER} 2 >/proc/$!/gid_map
            echo >../go; wait $!"
        );
        assert_eq!(after(&mount, 0o2755, &container_root).1, "2755");
        for (caller, mode) in [
            ("", "2755"),
            (MEMBER, "2755"),
            (STRONG_USER, "2755"),
            (USER, "755"),
            (WEAK_ROOT, "755"),
            (LONE_ROOT, "755"),
        ] {
            let script = format!("{caller} setfacl -m mask::rx file");
            assert_eq!(after(&mount, 0o2755, &script).1, mode, "{caller}");
        }
    }

    #[test]
    #[ignore = "needs root"]
    fn every_change_of_data_takes_the_set_id_bits_that_ext4_takes() {
        let volume = Volume::new();
        let mount = volume.mount();
        for change in [
            "fallocate -l 8192 file",
            "fallocate -p -l 2 file",
            "fallocate -z -l 2 file",
            "truncate -s 1 file",
            "dd if=/dev/zero of=file count=1 conv=notrunc",
            "dd if=/dev/zero of=file bs=4096 count=1 conv=notrunc oflag=direct",
        ] {
            for (caller, before, mode) in [
                ("", 0o6777, "6777"),
                (STRONG_USER, 0o6777, "6777"),
                (WEAK_ROOT, 0o6777, "777"),
                (LONE_ROOT, 0o6777, "777"),
                (MEMBER, 0o6767, "2767"),
                (STRANGER, 0o2767, "767"),
            ] {
                let script = format!("{caller} {change}");
                assert_eq!(after(&mount, before, &script).1, mode, "{script}");
            }
        }
    }

    #[test]
    #[ignore = "needs root"]
    fn a_chown_that_names_nobody_takes_the_bits_only_for_the_owner_and_root() {
        let volume = Volume::new();
        let mount = volume.mount();
        for (caller, mode) in [("", "755"), (USER, "755"), (STRANGER, "4755")] {
            let script = format!("{caller} chown : file");
            assert_eq!(after(&mount, 0o4755, &script).1, mode, "{caller}");
        }
    }

    #[test]
    #[ignore = "needs root and the package attr"]
    fn trusted_names_are_listed_to_those_who_administer_the_machine() {
        let volume = Volume::new();
        let mount = volume.mount();
        for (caller, sees) in [
            ("", true),
            (STRONG_USER, true),
            (WEAK_ROOT, false),
            (LONE_ROOT, false),
            ("unshare -r", false),
        ] {
            let (names, _) = after(&mount, 0o644, &format!("{caller} getfattr -m - file"));
            assert_eq!(names.contains("trusted.note"), sees, "{caller}");
        }
    }
}
