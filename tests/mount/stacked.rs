//! Who is charged for a request whose ids or thread are not those of the process that caused it.

mod as_root {
    use std::fs::{self, File, Permissions};
    use std::io::Write;
    use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};
    use std::path::{Path, PathBuf};

    use nix::unistd::{Uid, setfsuid, setgid, setgroups, setuid};

    use crate::harness::*;

    const TENANT: u32 = 70_000;
    const BY_USER: &str = "uid = 70000";
    const SIZE: u64 = MIB as u64;

    /// Root, whose ids overlayfs and the loop driver use, is in the class `root`.
    fn classes(condition: &str) -> String {
        format!(
            "class.tenant = {{}}\nclass.root = {{}}
            rule = [{{ class = 'tenant', {condition} }}, {{ class = 'root', uid = 0 }}]"
        )
    }

    /// The bytes that `tenant` reads and writes during `work`. No other class may move any.
    #[track_caller]
    fn charged(mount: &Mount, work: impl FnOnce()) -> [u64; 2] {
        let bytes = |class| ["read_bytes", "write_bytes"].map(|field| mount.counter(class, field));
        let (before, others) = (bytes("tenant"), ["root", "default"].map(bytes));
        work();
        assert_eq!(["root", "default"].map(bytes), others);
        let after = bytes("tenant");
        [after[0] - before[0], after[1] - before[1]]
    }

    fn become_tenant() {
        setgroups(&[(TENANT + 1).into()]).unwrap();
        setgid(TENANT.into()).unwrap();
        setuid(TENANT.into()).unwrap();
    }

    fn as_tenant(work: impl FnOnce()) {
        Tenant::run("tenant", || {
            become_tenant();
            work();
        });
    }

    fn open(path: &Path, flags: i32) -> File {
        let mut options = File::options();
        options.read(true).write(true).custom_flags(flags);
        options.open(path).unwrap()
    }

    /// A file that anyone may change, none of which is in the page cache.
    fn make_file(path: &Path, len: usize) {
        fs::write(path, pattern(len)).unwrap();
        fs::set_permissions(path, Permissions::from_mode(0o666)).unwrap();
        drop_page_cache(path);
    }

    /// A file system on top of the mount. Dropping it unmounts it.
    struct Stacked(PathBuf);

    impl Stacked {
        fn mount(volume: &Volume, arguments: &[&str]) -> Self {
            let top = volume.beside("top");
            fs::create_dir(&top).unwrap();
            command("mount").args(arguments).arg(&top).succeeds();
            Self(top)
        }

        /// Its lower layer has the file `low`, and its upper one the file `up`.
        fn overlay(volume: &Volume) -> Self {
            let layers = ["lower", "upper", "work"].map(|layer| {
                fs::create_dir(volume.dir.join(layer)).unwrap();
                format!("{layer}dir={}/{layer}", volume.dir.display())
            });
            make_file(&volume.dir.join("lower/low"), MIB);
            make_file(&volume.dir.join("upper/up"), MIB);
            Self::mount(
                volume,
                &["-t", "overlay", "-o", &layers.join(","), "layers"],
            )
        }
    }

    impl Drop for Stacked {
        fn drop(&mut self) {
            let _ = command("umount").arg("--lazy").arg(&self.0).outcome();
        }
    }

    #[test]
    #[ignore = "needs root"]
    fn calls_through_overlayfs_are_the_callers_by_every_kind_of_id() {
        for condition in [BY_USER, "gid = 70000", "gid = 70001", "process = 'tenant'"] {
            let volume = Volume::with_classes(&classes(condition));
            let mount = volume.mount();
            let overlay = Stacked::overlay(&volume);
            let (low, up) = (overlay.0.join("low"), overlay.0.join("up"));
            let tenant = |work: &dyn Fn()| charged(&mount, || as_tenant(work));
            assert_eq!(tenant(&|| drop(fs::read(&low).unwrap())), [SIZE, 0]);
            drop_page_cache(&mount.path("lower/low"));
            assert_eq!(tenant(&|| drop(open(&low, 0))), [SIZE, SIZE], "copy-up");
            for flags in [0, libc::O_SYNC, libc::O_DIRECT] {
                let write = || open(&up, flags).write_all(&aligned(MIB)).unwrap();
                assert_eq!(tenant(&write), [0, SIZE], "{condition}, {flags}");
            }
            for (writes, expected) in [(false, [SIZE, 0]), (true, [0, SIZE])] {
                let ring =
                    || transfer_at_once(&open(&up, libc::O_DIRECT), &mut aligned(MIB), writes);
                assert_eq!(tenant(&ring), expected);
            }
            let map = || {
                let file = open(&up, 0);
                Mapping::of(&file).0.fill(1);
                file.sync_all().unwrap();
            };
            assert_eq!(tenant(&map)[1], SIZE);
        }
    }

    #[test]
    #[ignore = "needs root"]
    fn a_thread_that_changes_its_user_above_overlayfs_has_the_new_class_from_its_next_open() {
        let volume = Volume::with_classes(&classes(BY_USER));
        let mount = volume.mount();
        let overlay = Stacked::overlay(&volume);
        let before = mount.counter("root", "write_bytes");
        let write = |len| {
            open(&overlay.0.join("up"), 0)
                .write_all(&vec![1; len])
                .unwrap()
        };
        Tenant::run("server", || {
            for (user, len) in [(0, 1), (TENANT, 20), (0, 300)] {
                setfsuid(Uid::from_raw(user));
                write(len);
            }
            become_tenant();
            write(4000);
        });
        assert_eq!(mount.counter("root", "write_bytes") - before, 301);
        assert_eq!(mount.counter("tenant", "write_bytes"), 4020);
    }

    #[test]
    #[ignore = "needs root"]
    fn a_server_that_has_gone_on_to_another_user_leaves_its_request_to_the_first() {
        let volume = Volume::with_classes(&classes(BY_USER));
        let mount = volume.mount();
        let path = mount.path("file");
        make_file(&path, MIB);
        let daemon = mount.pid();
        let serve = || {
            let (file, mut bytes) = (open(&path, libc::O_DIRECT), aligned(MIB));
            // This leaves the kernel nothing to ask before the read.
            file.metadata().unwrap();
            nix::sys::signal::kill(daemon, nix::sys::signal::SIGSTOP).unwrap();
            setfsuid(TENANT.into());
            let go_on = || {
                setfsuid(0.into());
                nix::sys::signal::kill(daemon, nix::sys::signal::SIGCONT).unwrap();
            };
            Aio::new()
                .transfer(&file, &mut bytes, 0, false, go_on)
                .unwrap();
        };
        assert_eq!(charged(&mount, || Tenant::run("server", serve)), [SIZE, 0]);
    }

    /// A loop device on a new file of the mount, set up by a `losetup` that has exited.
    fn loop_device(mount: &Mount, wrapper: &[&str], direct_io: &str) -> LoopDevice {
        let path = mount.path(direct_io);
        make_file(&path, 16 * MIB);
        let mut losetup = command("env");
        losetup.args(wrapper).args(["losetup", "--find", "--show"]);
        losetup.arg(format!("--direct-io={direct_io}")).arg(path);
        LoopDevice(losetup.succeeds().trim().to_owned())
    }

    /// udev may read the device too.
    #[track_caller]
    fn assert_tenant_pays_for(mount: &Mount, device: &LoopDevice) {
        let [read, written] = charged(mount, || {
            let device = open(device.0.as_ref(), libc::O_DIRECT);
            device.read_exact_at(&mut aligned(MIB), 8 * SIZE).unwrap();
            device.write_all_at(&aligned(MIB), 0).unwrap();
            device.sync_all().unwrap();
        });
        assert!(read >= SIZE && written == SIZE, "{read} {written}");
    }

    #[test]
    #[ignore = "needs root"]
    fn a_loop_device_works_for_the_process_that_set_it_up() {
        let powers = "+sys_admin,+dac_override";
        let as_user = [
            "setpriv",
            "--reuid=70000",
            "--inh-caps",
            powers,
            "--ambient-caps",
            powers,
        ];
        for (condition, wrapper) in [
            (BY_USER, &as_user[..]),
            ("gid = 70001", &["setpriv", "--groups=70001"]),
            ("process = 'losetup'", &[]),
            ("exe = 'losetup'", &[]),
            ("ionice = 'idle'", &["ionice", "-c3"]),
        ] {
            let volume = Volume::with_classes(&classes(condition));
            let mount = volume.mount();
            for direct_io in ["off", "on"] {
                assert_tenant_pays_for(&mount, &loop_device(&mount, wrapper, direct_io));
            }
        }
    }

    #[test]
    #[ignore = "needs root"]
    fn a_loop_device_keeps_the_class_of_a_run_across_a_reload_and_waits_for_its_limit() {
        let volume = Volume::with_classes(&classes(BY_USER));
        let mount = volume.mount();
        let directory = mount.dir().to_str().unwrap();
        let run = [QOSFS, "run", "--class", "tenant", directory, "--"];
        let device = loop_device(&mount, &run, "on");
        let limited = "tenant = { limit = '2MB/s', burst = 4096 }";
        mount.reload(&classes(BY_USER).replace("tenant = {}", limited));
        assert_tenant_pays_for(&mount, &device);
    }

    #[test]
    #[ignore = "needs root and the package e2fsprogs"]
    fn a_file_system_on_a_loop_device_is_charged_to_whoever_set_that_up() {
        let volume = Volume::with_classes(&classes("process = 'losetup'"));
        let mount = volume.mount();
        let device = loop_device(&mount, &[], "off");
        let [_, written] = charged(&mount, || {
            command("mkfs.ext4").args(["-q", &device.0]).succeeds();
            let inner = Stacked::mount(&volume, &[&device.0]);
            let mut file = File::create(inner.0.join("file")).unwrap();
            file.write_all(&pattern(8 * MIB)).unwrap();
            file.sync_all().unwrap();
        });
        assert!(written >= 8 * SIZE, "{written}");
    }
}
