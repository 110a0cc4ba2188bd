//! Asks util-linux's libblkid, if it is installed. It knows more formats than our own table.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::fs::File;
use std::os::fd::AsRawFd;
use std::ptr::{null, null_mut};
use std::sync::LazyLock;

use libloading::Library;

type Probe = *mut c_void;
type Text = *const c_char;

struct Functions {
    new_probe: unsafe extern "C" fn() -> Probe,
    free_probe: unsafe extern "C" fn(Probe),
    set_device: unsafe extern "C" fn(Probe, c_int, i64, i64) -> c_int,
    enable_partitions: unsafe extern "C" fn(Probe, c_int) -> c_int,
    do_probe: unsafe extern "C" fn(Probe) -> c_int,
    lookup_value: unsafe extern "C" fn(Probe, Text, *mut Text, *mut usize) -> c_int,
    _library: Library,
}

static FUNCTIONS: LazyLock<Result<Functions, libloading::Error>> = LazyLock::new(|| {
    // SAFETY: the types are those of blkid.h for this soname, and the library is never unloaded.
    unsafe {
        let library = Library::new("libblkid.so.1")?;
        Ok(Functions {
            new_probe: *library.get("blkid_new_probe")?,
            free_probe: *library.get("blkid_free_probe")?,
            set_device: *library.get("blkid_probe_set_device")?,
            enable_partitions: *library.get("blkid_probe_enable_partitions")?,
            do_probe: *library.get("blkid_do_probe")?,
            lookup_value: *library.get("blkid_probe_lookup_value")?,
            _library: library,
        })
    }
});

/// The first signature that libblkid finds, as in "holds …". The file must not have `O_DIRECT`.
pub(super) fn content_of(file: &File) -> Option<String> {
    let blkid = FUNCTIONS.as_ref().ok()?;
    // SAFETY: the probe is used only between its making and its freeing, and a value that it owns
    // is copied before that. It does not close a descriptor that it was given.
    unsafe {
        let probe = Some((blkid.new_probe)()).filter(|probe| !probe.is_null())?;
        let value_of = |name: &CStr| {
            let mut value = null();
            let is_set = (blkid.lookup_value)(probe, name.as_ptr(), &mut value, null_mut()) == 0;
            is_set.then(|| CStr::from_ptr(value).to_string_lossy().into_owned())
        };
        let is_found = (blkid.set_device)(probe, file.as_raw_fd(), 0, 0) == 0
            && (blkid.enable_partitions)(probe, 1) == 0
            && (blkid.do_probe)(probe) == 0;
        let content = is_found.then(|| match value_of(c"TYPE") {
            Some(kind) => Some(format!("data of the type {kind}")),
            None => value_of(c"PTTYPE").map(|kind| format!("a partition table of the type {kind}")),
        });
        (blkid.free_probe)(probe);
        content.flatten()
    }
}
