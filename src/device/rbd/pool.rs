//! A connection to one pool of a cluster.

use std::ffi::{CStr, CString};
use std::io::{self, ErrorKind};
use std::ptr::{null, null_mut};

use parking_lot::Mutex;

use super::library::{Functions, Handle, check, functions};
use super::names::{CephArgs, ImageName};
use crate::device::Error;

const CONNECT_SECONDS: u32 = 10;
/// Ten years. Ceph's default of an hour would let a holder that stays frozen for longer write again.
pub(super) const FENCE_SECONDS: u32 = 10 * 365 * 86_400;

pub(super) struct CephPool {
    pub ceph: &'static Functions,
    cluster: Handle,
    pub context: Handle,
}

// SAFETY: the handles of librados may be used from any thread.
unsafe impl Send for CephPool {}
// SAFETY: as for `Send`.
unsafe impl Sync for CephPool {}

impl CephPool {
    pub fn connect(name: &ImageName) -> Result<Self, Error> {
        let ceph = functions().map_err(|cause| {
            name.unusable(cause, "install the package librbd1, of Ceph 16 or later")
        })?;
        let args = CephArgs::parse(&std::env::var("CEPH_ARGS").unwrap_or_default());
        let mut pool = Self::configured(ceph, name, &args)?;
        // SAFETY: the handle is configured and not yet connected.
        let connected = check(unsafe { (ceph.rados_connect)(pool.cluster) });
        connected.map_err(|error| explain_connecting(name, &args.user, &error))?;
        // SAFETY: the handle is connected, and the name outlives the call.
        let opened = unsafe {
            (ceph.rados_ioctx_create)(pool.cluster, name.pool.as_ptr(), &mut pool.context)
        };
        check(opened).map_err(|error| match error.kind() {
            ErrorKind::NotFound => name.unusable(
                "the pool does not exist",
                "`ceph osd pool ls` lists the pools",
            ),
            _ => name.failed("open the pool", error),
        })?;
        // SAFETY: the context is open, and copies the name.
        unsafe { (ceph.rados_ioctx_set_namespace)(pool.context, name.namespace.as_ptr()) };
        Ok(pool)
    }

    /// Tells whether it made the image, which it does not if one has that name.
    pub fn create_image(&self, image: &CStr, size_bytes: u64) -> io::Result<bool> {
        let mut default_order = 0;
        // SAFETY: the context is open, and the other arguments outlive the call.
        let created = unsafe {
            (self.ceph.rbd_create)(self.context, image.as_ptr(), size_bytes, &mut default_order)
        };
        match check(created) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(false),
            created => created.map(|()| true),
        }
    }

    /// Has the OSDs refuse the client at `address`. Our later requests name the version of the
    /// cluster's map that has this fence, and an OSD fetches that version before it serves them. So
    /// once we have read something, that client can no longer change it.
    pub fn fence(&self, address: &CStr) -> io::Result<()> {
        // SAFETY: the handle is connected, and the address is only read.
        unsafe {
            check((self.ceph.rados_blocklist_add)(
                self.cluster,
                address.as_ptr(),
                FENCE_SECONDS,
            ))?;
            check((self.ceph.rados_wait_for_latest_osdmap)(self.cluster))
        }
    }

    fn configured(
        ceph: &'static Functions,
        name: &ImageName,
        args: &CephArgs,
    ) -> Result<Self, Error> {
        /// librados.h says that parsing the environment is not thread-safe.
        static PARSING: Mutex<()> = Mutex::new(());
        let _parsing = PARSING.lock();
        let bad_arguments =
            |error| name.unusable(format!("bad CEPH_ARGS: {error}"), "try them with `rbd ls`");
        let text = |text: &str| CString::new(text).expect("the environment holds no NUL");
        let pointer = |text: &Option<CString>| text.as_deref().map_or(null(), CStr::as_ptr);
        let user = text(&args.user);
        let cluster_name = args.cluster.as_deref().map(text);
        let config_file = args.config_file.as_deref().map(text);

        let mut cluster = null_mut();
        // SAFETY: the strings outlive the call.
        check(unsafe {
            (ceph.rados_create2)(&mut cluster, pointer(&cluster_name), user.as_ptr(), 0)
        })
        .map_err(bad_arguments)?;
        let pool = Self {
            ceph,
            cluster,
            context: null_mut(),
        };

        // SAFETY: the handle is new. A null path means CEPH_CONF, or else the usual places.
        let read = check(unsafe { (ceph.rados_conf_read_file)(cluster, pointer(&config_file)) });
        let named_file = args.config_file.clone().or(std::env::var("CEPH_CONF").ok());
        match read {
            // The arguments or DNS may name the monitors instead.
            Err(error) if error.kind() == ErrorKind::NotFound && named_file.is_none() => {}
            read => read.map_err(|error| {
                let cause = format!(
                    "cannot read {}: {error}",
                    named_file.as_deref().unwrap_or("ceph.conf")
                );
                name.unusable(cause, "set CEPH_CONF to the cluster's configuration file")
            })?,
        }
        // SAFETY: the handle is not connected. A null name means CEPH_ARGS.
        check(unsafe { (ceph.rados_conf_parse_env)(cluster, null()) }).map_err(bad_arguments)?;

        for (option, value) in required_settings() {
            let value = text(&value);
            // SAFETY: the strings outlive the call.
            check(unsafe { (ceph.rados_conf_set)(cluster, option.as_ptr(), value.as_ptr()) })
                .map_err(|error| name.failed(&format!("set {option:?}"), error))?;
        }
        Ok(pool)
    }
}

impl Drop for CephPool {
    fn drop(&mut self) {
        // SAFETY: an image owns its pool and closes first, so nothing uses the handles any more.
        unsafe {
            if !self.context.is_null() {
                (self.ceph.rados_ioctx_destroy)(self.context);
            }
            (self.ceph.rados_shutdown)(self.cluster);
        }
    }
}

fn required_settings() -> [(&'static CStr, String); 8] {
    [
        (c"client_mount_timeout", CONNECT_SECONDS.to_string()),
        // An outage is waited out: a write that timed out could still land, over newer data.
        (c"rados_osd_op_timeout", "0".to_owned()),
        // These two would hide the device's timing from the scheduler, and reorder its choices.
        (c"rbd_cache", "false".to_owned()),
        (c"rbd_io_scheduler", "none".to_owned()),
        // A buffer never changes while it is written, so librbd need not copy it.
        (c"rbd_disable_zero_copy_writes", "false".to_owned()),
        // What is flushed must be in the cluster, where a host that takes over can find it.
        (c"rbd_persistent_cache_mode", "disabled".to_owned()),
        // No lock is broken without a fence. Ceph 16 fails to make one with any other expiry.
        (c"rbd_blocklist_on_break_lock", "true".to_owned()),
        (c"rbd_blocklist_expire_seconds", "0".to_owned()),
    ]
}

fn explain_connecting(name: &ImageName, user: &str, error: &io::Error) -> Error {
    let keys = "name the user and its keyring, as in CEPH_ARGS=\"--id USER --keyring FILE\"";
    match error.kind() {
        ErrorKind::TimedOut => name.unusable(
            format!("no monitor of the cluster answered within {CONNECT_SECONDS} s"),
            "check `mon host` in ceph.conf, the network, and `ceph status`",
        ),
        ErrorKind::PermissionDenied | ErrorKind::Unsupported => name.unusable(
            format!("the cluster did not accept the key of {user}"),
            keys,
        ),
        ErrorKind::NotFound => name.unusable(
            format!("found no monitor's address, or no keyring for {user}"),
            format!("set CEPH_CONF to the cluster's configuration file, and {keys}"),
        ),
        _ => name.unusable(
            format!("cannot connect as {user}: {error}"),
            "try the same settings with `rbd ls`",
        ),
    }
}
