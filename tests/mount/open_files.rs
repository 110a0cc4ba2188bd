//! However many files are open, and however long a handle is kept.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::harness::*;

/// More than the daemon keeps the state of.
const MANY: usize = 20_000;
const OPENS_PER_PROCESS: usize = 4000;

/// Tenants that hold `opens` opens of the file `many` among them.
fn hold_opens(mount: &Mount, opens: usize) -> Vec<Tenant> {
    let ready = mount.path("ready");
    let hold = |_| {
        let holder = Tenant::start("holder", || {
            let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
            setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
            let open = |_| File::open(mount.path("many")).unwrap();
            let _files: Vec<_> = (0..OPENS_PER_PROCESS).map(open).collect();
            File::create(&ready).unwrap();
            nix::unistd::pause();
        });
        wait_until("the files are open", || fs::remove_file(&ready).is_ok());
        holder
    };
    File::create(mount.path("many")).unwrap();
    (0..opens / OPENS_PER_PROCESS).map(hold).collect()
}

#[test]
fn more_opens_take_no_more_memory_and_those_that_the_daemon_has_dropped_still_work() {
    let classes = "class.tenant = {}\nrule = [{ class = 'tenant', process = 'tenant' }]";
    let volume = Volume::with_classes(classes);
    let mount = volume.mount();
    let (ready, go) = (volume.beside("ready"), volume.beside("go"));
    let tenant = Tenant::start("tenant", || {
        let nameless = File::create_new(mount.path("nameless")).unwrap();
        nameless.write_all_at(b"kept", 0).unwrap();
        fs::remove_file(mount.path("nameless")).unwrap();
        let mapped = File::create_new(mount.path("mapped")).unwrap();
        mapped.set_len(4096).unwrap();
        let mapping = Mapping::of(&mapped);
        mapping.0[0] = 7;
        let listing = fs::read_dir(mount.dir()).unwrap();
        File::create(&ready).unwrap();
        wait_until("the others have opened", || go.exists());
        mapped.sync_all().unwrap();
        nameless.write_all_at(b"more", 4).unwrap();
        let mut bytes = [0; 8];
        nameless.read_exact_at(&mut bytes, 0).unwrap();
        assert_eq!(&bytes, b"keptmore");
        assert!(listing.count() > 0);
    });
    wait_until("the tenant has opened", || ready.exists());
    let resident_bytes = || {
        let pages = fs::read_to_string(format!("/proc/{}/statm", mount.pid())).unwrap();
        pages.split(' ').nth(1).unwrap().parse::<usize>().unwrap() * 4096
    };
    let _first = hold_opens(&mount, MANY);
    let before = resident_bytes();
    let _more = hold_opens(&mount, 2 * MANY);
    let growth = resident_bytes().saturating_sub(before);
    assert!(growth < 2 * MANY * 256, "{growth}");
    File::create(&go).unwrap();
    tenant.succeeds();
    assert_eq!(mount.counter("tenant", "write_bytes"), 4096 + 8);
}

mod as_root {
    use std::ffi::CString;
    use std::os::fd::{AsRawFd, FromRawFd};
    use std::os::unix::ffi::OsStrExt;
    use std::path::Path;

    use nix::errno::Errno;

    use super::*;

    /// A `struct file_handle`: the room, the type, and the handle itself.
    struct Handle([u32; 34]);

    impl Handle {
        fn of(path: &Path) -> Self {
            let path = CString::new(path.as_os_str().as_bytes()).unwrap();
            let (mut handle, mut mount_id) = ([0; 34], 0);
            handle[0] = 128;
            let (call, here) = (libc::SYS_name_to_handle_at, libc::AT_FDCWD);
            // SAFETY: the handle has the room that it announces.
            let result =
                unsafe { libc::syscall(call, here, path.as_ptr(), &mut handle, &mut mount_id, 0) };
            Errno::result(result).unwrap();
            Self(handle)
        }

        fn open(&self, mount: &Mount) -> Result<File, Errno> {
            let root = File::open(mount.dir()).unwrap();
            let (call, flags) = (libc::SYS_open_by_handle_at, libc::O_CLOEXEC);
            // SAFETY: the handle is one that the kernel has made.
            let file = unsafe { libc::syscall(call, root.as_raw_fd(), &self.0, flags) };
            // SAFETY: the descriptor has no other owner.
            Ok(unsafe { File::from_raw_fd(Errno::result(file)? as i32) })
        }
    }

    #[test]
    #[ignore = "needs root"]
    fn a_file_handle_lasts_beyond_the_mount_and_not_beyond_its_file() {
        let volume = Volume::new();
        let mount = volume.mount();
        fs::create_dir_all(mount.path("a/b")).unwrap();
        for name in ["a/b/file", "removed"] {
            fs::write(mount.path(name), name).unwrap();
        }
        let [file, directory, removed] =
            ["a/b/file", "a/b", "removed"].map(|name| Handle::of(&mount.path(name)));
        fs::rename(mount.path("a"), mount.path("moved")).unwrap();
        fs::remove_file(mount.path("removed")).unwrap();
        assert_eq!(removed.open(&mount).err(), Some(Errno::ESTALE));
        mount.unmount();

        let mount = volume.mount();
        let directory = directory.open(&mount).unwrap();
        let place = fs::read_link(format!("/proc/self/fd/{}", directory.as_raw_fd()));
        assert_eq!(place.unwrap(), mount.path("moved/b"));
        let content = std::io::read_to_string(file.open(&mount).unwrap());
        assert_eq!(content.unwrap(), "a/b/file");
        assert_eq!(removed.open(&mount).err(), Some(Errno::ESTALE));
    }

    #[test]
    #[ignore = "needs root"]
    fn a_file_handle_never_opens_a_later_file_with_the_same_number() {
        use std::os::unix::fs::MetadataExt;
        let create = |volume: &Volume| {
            let mount = volume.mount();
            let number = File::create(mount.path("file"))
                .unwrap()
                .metadata()
                .unwrap()
                .ino();
            let handle = Handle::of(&mount.path("file"));
            mount.unmount();
            (number, handle)
        };
        let (earlier, later) = (Volume::new(), Volume::new());
        let ((number, stale), (same_number, fresh)) = (create(&earlier), create(&later));
        assert_eq!(number, same_number);
        let mount = later.mount();
        assert_eq!(stale.open(&mount).err(), Some(Errno::ESTALE));
        assert!(fresh.open(&mount).is_ok());
    }
}
