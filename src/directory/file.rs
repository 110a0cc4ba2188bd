//! Inodes and open files, as the mount holds them.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use rustix::fs::{Access, Advice, AtFlags, OFlags, accessat, fadvise, fgetxattr, flistxattr};
use rustix::io::Errno;
use rustix::thread::CapabilitySet;

use super::core::{Below, Core};
use super::credentials::with_capability;
use super::descriptor::Descriptor;
use super::node::Node;
use super::read_ahead::Window;
use super::status::Status;
use super::threads::CallKind;
use crate::backend::settings::{NAMES, Settings};
use crate::backend::{
    Error, InodeId, Kind, LoadedInode, Metadata, OutsideChange, Result, is_program,
};
use crate::governor::Bookings;
use crate::throttle::Pass;

#[derive(Clone)]
pub struct Inode {
    pub(super) node: Arc<Node>,
    /// Of a file that has just been made. It can be written, whatever its mode.
    pub(super) made: Option<Arc<Descriptor>>,
}

pub struct File {
    pub(super) inode: Inode,
    opened: OnceLock<Opened>,
    pub(super) window: Window,
    pub(super) bookings: Bookings,
    /// How many of the node's losses it has heard of.
    heard_losses: AtomicU32,
}

pub(super) struct Opened {
    pub descriptor: Arc<Descriptor>,
    /// As they were at the open.
    pub settings: Option<Settings>,
}

impl From<Arc<Node>> for Inode {
    fn from(node: Arc<Node>) -> Self {
        Self { node, made: None }
    }
}

impl LoadedInode for Inode {
    type Hold = Arc<Node>;

    fn id(&self) -> InodeId {
        self.node.id
    }

    fn metadata(&self) -> Metadata {
        self.node.metadata()
    }

    /// Only the node knows where its file is.
    fn needs_hold(_: &Metadata) -> bool {
        true
    }

    fn hold(&self) -> Arc<Node> {
        self.node.clone()
    }

    fn outside_change(&self) -> Option<OutsideChange> {
        self.node.outside_change()
    }

    fn note_caught_up(&self, change: OutsideChange) {
        self.node.note_caught_up(change);
    }
}

impl File {
    pub(super) fn new(inode: Inode) -> Self {
        Self {
            heard_losses: inode.node.past_losses().into(),
            inode,
            opened: OnceLock::new(),
            window: Window::default(),
            bookings: Bookings::default(),
        }
    }

    pub(super) fn node(&self) -> &Arc<Node> {
        &self.inode.node
    }

    pub(super) fn opened(&self) -> Result<&Opened> {
        self.opened.get().ok_or(Error::Os(libc::EBADF))
    }

    pub(super) fn descriptor(&self) -> Result<Arc<Descriptor>> {
        Ok(self.opened()?.descriptor.clone())
    }

    /// Fails once for each time that the file's data could not be written out.
    pub(super) fn report_losses(&self) -> Result<()> {
        let mut heard = self.heard_losses.load(Relaxed);
        let outcome = self.node().report_losses(&mut heard);
        self.heard_losses.store(heard, Relaxed);
        outcome.map_err(|errno| Error::Os(errno.raw_os_error()))
    }

    /// `spares_atime` is the mount's wish, which only a file's owner can have granted.
    pub(super) async fn open(
        &self,
        core: &Arc<Core>,
        pass: &Pass,
        flags: i32,
        spares_atime: bool,
    ) -> Result<()> {
        let node = self.node().clone();
        let opened = match self.inode.made.clone() {
            Some(descriptor) => Opened {
                descriptor,
                settings: None,
            },
            None => {
                let call = node.call(CallKind::Look);
                let open = move |below: &Below| open(below, &node, flags, spares_atime);
                core.call(pass, call, open).await?
            }
        };
        self.opened.get_or_init(|| opened);
        self.node().opens.fetch_add(1, Relaxed);
        Ok(())
    }
}

impl Drop for File {
    fn drop(&mut self) {
        let was_opened = u32::from(self.opened.get().is_some());
        self.inode.node.opens.fetch_sub(was_opened, Relaxed);
    }
}

fn open(
    below: &Below,
    node: &Arc<Node>,
    flags: i32,
    spares_atime: bool,
) -> rustix::io::Result<Opened> {
    let had_descriptor = node.descriptor_exists();
    let pinned = below.reach(node)?;
    let (source, asked) = (&below.source, OFlags::from_bits_retain(flags as u32));
    // The mount sees to the others: it syncs, truncates and appends by calls of their own.
    let access = asked & (OFlags::ACCMODE | OFlags::NOATIME | OFlags::DIRECTORY);
    let reopen = |extra| source.reopen(&pinned, access | extra);
    let open = || match reopen(if spares_atime {
        OFlags::NOATIME
    } else {
        OFlags::empty()
    }) {
        // The caller does not own the file, or it can only be appended to.
        Err(Errno::PERM) => reopen(OFlags::empty()).or_else(|_| reopen(asked & OFlags::APPEND)),
        opened => opened,
    };
    let descriptor = below.lasting(node, || {
        if !is_program(flags) {
            return open();
        }
        // The kernel reads a program for a caller who may only run it.
        let (links, name) = source.link_to(&pinned);
        accessat(links, name, Access::EXEC_OK, AtFlags::EACCESS)?;
        with_capability(CapabilitySet::DAC_READ_SEARCH, open)
    })?;
    let descriptor = Arc::new(descriptor.writable_if(flags & libc::O_ACCMODE != libc::O_RDONLY));
    node.share(&descriptor);
    let is_file = node.identity.kind == Kind::File;
    if is_file && flags & libc::O_ACCMODE != libc::O_WRONLY {
        stop_read_ahead(&descriptor);
    }
    // Otherwise it was looked at on the way.
    if is_file && had_descriptor {
        node.observe(&Status::of(&descriptor)?);
    }
    Ok(Opened {
        settings: is_file.then(|| settings_of(&descriptor)).flatten(),
        descriptor,
    })
}

/// The kernel below would read ahead at nobody's cost.
pub(super) fn stop_read_ahead(file: &Descriptor) {
    _ = fadvise(file, 0, None, Advice::Random);
}

/// A setting that cannot be read must not keep anyone from the data.
fn settings_of(file: &Descriptor) -> Option<Settings> {
    flistxattr(file, &mut [0u8; 0])
        .ok()
        .filter(|&len| len > 0)?;
    let (mut settings, mut value) = (Settings::default(), [0; 64]);
    for name in NAMES {
        if let Ok(len) = fgetxattr(file, name, &mut value) {
            drop(settings.set(name, &value[..len]));
        }
    }
    Some(settings)
}
