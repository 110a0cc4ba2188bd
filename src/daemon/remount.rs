//! `mount -o remount`: changes the flags of a mount that is in use.

use std::path::Path;

use anyhow::{Context, bail, ensure};
use nix::errno::Errno;
use nix::mount::MsFlags;

use super::control::{self, RemountWishes, Request};
use super::mount_table::MountEntry;
use super::options::{MountOptions, cannot_change};
use crate::device::absolute_name;

/// Returns once the daemon has changed over, and so once a read-only volume is durable.
///
/// Flags that `options` does not name stay. mount(8) instead names all that are to stay.
pub fn remount(
    directory: &Path,
    options: &MountOptions,
    for_mount_helper: bool,
) -> anyhow::Result<()> {
    let mount = MountEntry::at(directory)?;
    let name = mount.directory.display();
    let flags = match for_mount_helper {
        true => options.flags.replacing(mount.flags),
        false => options.flags.applied_to(mount.flags),
    };
    let changes_dirsync = (flags.0 ^ mount.flags.0).contains(MsFlags::MS_DIRSYNC);
    for (option, is_changed) in [
        ("blkdev", options.blkdev && !mount.is_blkdev),
        ("allow_other", options.allow_other && !mount.allows_others),
        ("dirsync", changes_dirsync),
    ] {
        ensure!(!is_changed, cannot_change(option));
    }
    let class_file = options.class_file.as_ref().map(std::path::absolute);
    let wishes = RemountWishes {
        writable: !flags.is_read_only(),
        discard: options.discard,
        recheck: options.recheck,
        class_file: class_file.transpose()?,
        devices: options.devices.iter().map(|it| absolute_name(it)).collect(),
    };
    let whole = mount.of_whole_volume()?;
    let root = &whole.as_ref().unwrap_or(&mount).directory;
    let required: Option<libc::c_ulong> = control::call(root, &Request::CheckRemount(wishes))?;

    let (none, labels) = (None::<&str>, options.labels_in_force());
    let flags = flags.0 | MsFlags::MS_REMOUNT | MsFlags::from_bits_retain(required.unwrap_or(0));
    let labels = labels.join(",");
    match nix::mount::mount(none, &mount.directory, none, flags, Some(&*labels)) {
        Ok(()) => {}
        Err(Errno::EBUSY) => bail!(
            "{name} has files that are open for writing, or open and deleted; \
             `fuser -vm {name}` lists the processes"
        ),
        Err(Errno::EPERM) => bail!("only root can remount; unmount {name} and mount it again"),
        Err(Errno::EINVAL) if !labels.is_empty() => return Err(cannot_change(&labels)),
        Err(errno) => bail!("cannot remount {name}: {}", errno.desc()),
    }
    control::call(root, &Request::CompleteRemount)
        .with_context(|| format!("{name} is remounted, but its daemon could not follow"))
}
