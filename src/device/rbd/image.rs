//! Safe calls on an open image.

use std::ffi::{CStr, CString, c_char, c_int};
use std::io::{self, ErrorKind};
use std::ptr::{null, null_mut};

use super::library::{FEATURE_EXCLUSIVE_LOCK, Handle, ImageWatcher, LOCK_MODE_EXCLUSIVE, check};
use super::pool::CephPool;

/// Closing it releases its lock.
pub(super) struct Image {
    pub pool: CephPool,
    pub handle: Handle,
}

// SAFETY: the handles of librbd may be used from any thread.
unsafe impl Send for Image {}
// SAFETY: as for `Send`.
unsafe impl Sync for Image {}

impl Image {
    pub fn open(pool: CephPool, name: &CStr) -> io::Result<Self> {
        let mut handle = null_mut();
        // SAFETY: the context is open, and outlives the image. A null snapshot means the head.
        check(unsafe { (pool.ceph.rbd_open)(pool.context, name.as_ptr(), &mut handle, null()) })?;
        Ok(Self { pool, handle })
    }

    /// Asks the cluster only if the image has changed.
    pub fn size_bytes(&self) -> io::Result<u64> {
        let mut size = 0;
        // SAFETY: the image is open.
        check(unsafe { (self.pool.ceph.rbd_get_size)(self.handle, &mut size) }).map(|()| size)
    }

    /// What tells it from other images, whatever it is renamed to.
    pub fn id(&self) -> io::Result<String> {
        let mut id = ShortString::new();
        // SAFETY: there is room for `len` bytes.
        check(unsafe { (self.pool.ceph.rbd_get_id)(self.handle, id.as_mut_ptr(), id.len) })?;
        Ok(id.text().to_string_lossy().into_owned())
    }

    pub fn can_be_locked(&self) -> io::Result<bool> {
        let mut features = 0;
        // SAFETY: the image is open.
        check(unsafe { (self.pool.ceph.rbd_get_features)(self.handle, &mut features) })?;
        Ok(features & FEATURE_EXCLUSIVE_LOCK != 0)
    }

    /// Once the lock is taken this way, librbd no longer hands it to whoever asks.
    pub fn lock(&self) -> io::Result<()> {
        // SAFETY: the image is open.
        check(unsafe { (self.pool.ceph.rbd_lock_acquire)(self.handle, LOCK_MODE_EXCLUSIVE) })
    }

    /// Not by `rbd_lock_break`, which in Ceph 16 fails on an image that asks for a long fence.
    pub fn break_lock(&self, owner: &CStr) -> io::Result<()> {
        let ceph = self.pool.ceph;
        let [mut tag, mut client, mut cookie, mut address] = [(); 4].map(|()| ShortString::new());
        // SAFETY: each buffer has the room that its length says.
        let count = unsafe {
            (ceph.rbd_list_lockers)(
                self.handle,
                &mut 0,
                tag.as_mut_ptr(),
                &mut tag.len,
                client.as_mut_ptr(),
                &mut client.len,
                cookie.as_mut_ptr(),
                &mut cookie.len,
                address.as_mut_ptr(),
                &mut address.len,
            )
        };
        check(count as c_int)?;
        if count == 0 || address.text() != owner {
            return Err(ErrorKind::NotFound.into());
        }
        let (client, cookie) = (client.text().as_ptr(), cookie.text().as_ptr());
        // SAFETY: the image is open, and the strings outlive the call.
        check(unsafe { (ceph.rbd_break_lock)(self.handle, client, cookie) })
    }

    /// The network address of the client that has the lock.
    pub fn lock_owner(&self) -> io::Result<Option<CString>> {
        let ceph = self.pool.ceph;
        let (mut mode, mut owner, mut count) = (0, null_mut(), 1);
        // SAFETY: there is room for `count` owners, and an exclusive lock has no more.
        match check(unsafe {
            (ceph.rbd_lock_get_owners)(self.handle, &mut mode, &mut owner, &mut count)
        }) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            listed => listed?,
        }
        // SAFETY: the call stored `count` strings, which are ours to free.
        unsafe {
            let address = (count > 0).then(|| CStr::from_ptr(owner).to_owned());
            (ceph.rbd_lock_get_owners_cleanup)(&mut owner, count);
            Ok(address)
        }
    }

    /// Has the cluster heard lately (30 s by default) from a client at `address` with the image open?
    pub fn is_watched_from(&self, address: &CStr) -> io::Result<bool> {
        let ceph = self.pool.ceph;
        let mut count = 1;
        loop {
            let blank = ImageWatcher {
                address: null_mut(),
                id: 0,
                cookie: 0,
            };
            let mut watchers = vec![blank; count];
            // SAFETY: there is room for `count` watchers. If that is too few, it is told how many.
            let listed =
                unsafe { (ceph.rbd_watchers_list)(self.handle, watchers.as_mut_ptr(), &mut count) };
            if listed == -libc::ERANGE {
                continue;
            }
            check(listed)?;
            // SAFETY: the call stored `count` watchers, whose strings are ours to free.
            unsafe {
                let found = watchers[..count]
                    .iter()
                    .any(|watcher| CStr::from_ptr(watcher.address) == address);
                (ceph.rbd_watchers_list_cleanup)(watchers.as_mut_ptr(), count);
                return Ok(found);
            }
        }
    }

    /// `None` if the key is missing, or its value too long to be ours.
    pub fn metadata(&self, key: &CStr) -> io::Result<Option<String>> {
        let (get, mut value) = (self.pool.ceph.rbd_metadata_get, ShortString::new());
        // SAFETY: there is room for `len` bytes.
        let got = unsafe {
            get(
                self.handle,
                key.as_ptr(),
                value.as_mut_ptr(),
                &mut value.len,
            )
        };
        if [libc::ENOENT, libc::ERANGE].contains(&-got) {
            return Ok(None);
        }
        check(got).map(|()| Some(value.text().to_string_lossy().into_owned()))
    }

    pub fn remove_metadata(&self, key: &CStr) -> io::Result<()> {
        // SAFETY: the image is open, and the key outlives the call.
        check(unsafe { (self.pool.ceph.rbd_metadata_remove)(self.handle, key.as_ptr()) })
    }

    pub fn set_metadata(&self, key: &CStr, value: &str) -> io::Result<()> {
        let value = CString::new(value)?;
        // SAFETY: the image is open, and the strings outlive the call.
        check(unsafe {
            (self.pool.ceph.rbd_metadata_set)(self.handle, key.as_ptr(), value.as_ptr())
        })
    }
}

/// Room for a short string from librbd.
struct ShortString {
    bytes: [u8; 512],
    len: usize,
}

impl ShortString {
    fn new() -> Self {
        let bytes = [0; _];
        let len = bytes.len();
        Self { bytes, len }
    }

    fn as_mut_ptr(&mut self) -> *mut c_char {
        self.bytes.as_mut_ptr().cast()
    }

    fn text(&self) -> &CStr {
        CStr::from_bytes_until_nul(&self.bytes).unwrap_or_default()
    }
}

impl Drop for Image {
    fn drop(&mut self) {
        // SAFETY: the handle is not used again, and the call waits for the I/O under way.
        if let Err(error) = check(unsafe { (self.pool.ceph.rbd_close)(self.handle) }) {
            log::warn!("closing a Ceph image: {error}");
        }
    }
}
