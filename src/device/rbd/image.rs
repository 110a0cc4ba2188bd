//! Safe calls on an open image.

use std::ffi::{CStr, CString};
use std::io::{self, ErrorKind};
use std::ptr::{null, null_mut};

use super::library::{FEATURE_EXCLUSIVE_LOCK, Handle, LOCK_MODE_EXCLUSIVE, Watcher, check};
use super::pool::Pool;

/// Closing it releases its lock.
pub(super) struct Image {
    pub pool: Pool,
    pub handle: Handle,
}

// SAFETY: the handles of librbd may be used from any thread.
unsafe impl Send for Image {}
// SAFETY: as for `Send`.
unsafe impl Sync for Image {}

impl Image {
    pub fn open(pool: Pool, name: &CStr) -> io::Result<Self> {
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

    pub fn break_lock(&self, owner: &CStr) -> io::Result<()> {
        // SAFETY: the image is open, and the address outlives the call.
        check(unsafe {
            (self.pool.ceph.rbd_lock_break)(self.handle, LOCK_MODE_EXCLUSIVE, owner.as_ptr())
        })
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
            let blank = Watcher {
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
    pub fn metadata(&self, key: &CStr) -> Option<String> {
        let mut value = [0u8; 512];
        let mut len = value.len();
        // SAFETY: there is room for `len` bytes.
        let got = unsafe {
            (self.pool.ceph.rbd_metadata_get)(
                self.handle,
                key.as_ptr(),
                value.as_mut_ptr().cast(),
                &mut len,
            )
        };
        check(got).ok()?;
        Some(
            CStr::from_bytes_until_nul(&value)
                .ok()?
                .to_string_lossy()
                .into_owned(),
        )
    }

    pub fn set_metadata(&self, key: &CStr, value: &str) -> io::Result<()> {
        let value = CString::new(value)?;
        // SAFETY: the image is open, and the strings outlive the call.
        check(unsafe {
            (self.pool.ceph.rbd_metadata_set)(self.handle, key.as_ptr(), value.as_ptr())
        })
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
