//! The functions of librbd and librados, loaded when the first image is opened.

use std::ffi::{c_char, c_int, c_void};
use std::io;
use std::sync::LazyLock;

use libloading::Library;

pub(super) type Handle = *mut c_void;
type Text = *const c_char;

pub(super) const LOCK_MODE_EXCLUSIVE: c_int = 0;
pub(super) const FEATURE_EXCLUSIVE_LOCK: u64 = 1 << 2;

/// `rbd_image_watcher_t`.
#[repr(C)]
#[derive(Clone, Copy)]
pub(super) struct ImageWatcher {
    pub address: *mut c_char,
    pub id: i64,
    pub cookie: u64,
}

macro_rules! functions {
    ($(fn $name:ident($($argument:ty),*) $(-> $result:ty)?;)*) => {
        pub(super) struct Functions {
            $(pub $name: unsafe extern "C" fn($($argument),*) $(-> $result)?,)*
            _library: Library,
        }

        impl Functions {
            fn load() -> Result<Self, libloading::Error> {
                // SAFETY: the types are those of librbd.h and librados.h for this soname, and the
                // library, which links librados, is never unloaded.
                unsafe {
                    let library = Library::new("librbd.so.1")?;
                    Ok(Self { $($name: *library.get(stringify!($name))?,)* _library: library })
                }
            }
        }
    };
}

functions! {
    fn rados_create2(*mut Handle, Text, Text, u64) -> c_int;
    fn rados_conf_read_file(Handle, Text) -> c_int;
    fn rados_conf_parse_env(Handle, Text) -> c_int;
    fn rados_conf_set(Handle, Text, Text) -> c_int;
    fn rados_connect(Handle) -> c_int;
    fn rados_shutdown(Handle);
    fn rados_blocklist_add(Handle, Text, u32) -> c_int;
    fn rados_wait_for_latest_osdmap(Handle) -> c_int;
    fn rados_ioctx_create(Handle, Text, *mut Handle) -> c_int;
    fn rados_ioctx_set_namespace(Handle, Text);
    fn rados_ioctx_destroy(Handle);

    fn rbd_create(Handle, Text, u64, *mut c_int) -> c_int;
    fn rbd_open(Handle, Text, *mut Handle, Text) -> c_int;
    fn rbd_close(Handle) -> c_int;
    fn rbd_get_size(Handle, *mut u64) -> c_int;
    fn rbd_get_id(Handle, *mut c_char, usize) -> c_int;
    fn rbd_get_features(Handle, *mut u64) -> c_int;
    fn rbd_metadata_get(Handle, Text, *mut c_char, *mut usize) -> c_int;
    fn rbd_metadata_set(Handle, Text, Text) -> c_int;
    fn rbd_metadata_remove(Handle, Text) -> c_int;
    fn rbd_lock_acquire(Handle, c_int) -> c_int;
    fn rbd_list_lockers(Handle, *mut c_int, *mut c_char, *mut usize, *mut c_char, *mut usize, *mut c_char, *mut usize, *mut c_char, *mut usize) -> isize;
    fn rbd_break_lock(Handle, Text, Text) -> c_int;
    fn rbd_lock_get_owners(Handle, *mut c_int, *mut *mut c_char, *mut usize) -> c_int;
    fn rbd_lock_get_owners_cleanup(*mut *mut c_char, usize);
    fn rbd_watchers_list(Handle, *mut ImageWatcher, *mut usize) -> c_int;
    fn rbd_watchers_list_cleanup(*mut ImageWatcher, usize);

    fn rbd_aio_create_completion(*mut c_void, extern "C" fn(Handle, *mut c_void), *mut Handle) -> c_int;
    fn rbd_aio_get_return_value(Handle) -> isize;
    fn rbd_aio_release(Handle);
    fn rbd_aio_readv(Handle, *const libc::iovec, c_int, u64, Handle) -> c_int;
    fn rbd_aio_writev(Handle, *const libc::iovec, c_int, u64, Handle) -> c_int;
    fn rbd_aio_discard(Handle, u64, u64, Handle) -> c_int;
    fn rbd_aio_flush(Handle, Handle) -> c_int;
}

pub(super) fn functions() -> Result<&'static Functions, &'static str> {
    static LOADED: LazyLock<Result<Functions, String>> = LazyLock::new(|| {
        Functions::load().map_err(|error| format!("{:#}", anyhow::Error::new(error)))
    });
    LOADED.as_ref().map_err(String::as_str)
}

/// Ceph returns a failure as a negative errno.
pub(super) fn check(result: c_int) -> io::Result<()> {
    match result {
        0.. => Ok(()),
        _ => Err(io::Error::from_raw_os_error(-result)),
    }
}
