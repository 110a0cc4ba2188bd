//! Puts a mount into the directory tree.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::Path;

use anyhow::{Context, anyhow};
use fuser::{Filesystem, MountOption, Session, SessionACL};
use nix::errno::Errno;
use nix::mount::{MntFlags, MsFlags, umount2};
use nix::unistd::geteuid;

use super::flags::{MountFlags, NO_SYMFOLLOW};
use super::mounted::request_threads;
use super::options::MountOptions;
use crate::device::BLOCK_BYTES;

/// The mount that is to be made.
#[derive(Clone, Copy)]
struct NewMount<'a> {
    source: &'a str,
    directory: &'a Path,
    options: &'a MountOptions,
    labels: &'a [String],
}

/// The session is ready to run. If it is not going to, call [`undo`].
/// There are two ways to mount, and each that is tried takes an `adapter`.
pub fn attach<A: Filesystem>(
    adapter: impl Fn() -> A,
    source: &str,
    directory: &Path,
    options: &MountOptions,
) -> anyhow::Result<Session<A>> {
    let mut config = fuser::Config::default();
    config.n_threads = Some(request_threads(options));
    if geteuid().is_root() || options.allow_other {
        config.acl = SessionACL::All;
    }
    config.mount_options = vec![MountOption::DefaultPermissions];
    let labels = &options.labels_in_force();
    let wanted = NewMount {
        source,
        directory,
        options,
        labels,
    };
    let session = match by_system_call(adapter(), wanted, config.clone()) {
        Err(error) if error.downcast_ref() == Some(&Errno::EPERM) && !options.blkdev => {
            by_fusermount(adapter(), wanted, config)
        }
        session => session,
    };
    session.with_context(|| format!("cannot mount on {}", directory.display()))
}

/// By force, since the kernel would wait for an answer from the daemon of a block device.
/// fuser undoes what fusermount3 has mounted.
pub fn undo(directory: &Path) {
    let flags = MntFlags::MNT_FORCE | MntFlags::MNT_DETACH | MntFlags::UMOUNT_NOFOLLOW;
    let _ = umount2(directory, flags);
}

/// fuser's own call knows neither `fuseblk` nor all of the flags.
fn by_system_call<A: Filesystem>(
    adapter: A,
    wanted: NewMount,
    config: fuser::Config,
) -> anyhow::Result<Session<A>> {
    let NewMount {
        source,
        directory,
        options,
        labels,
    } = wanted;
    let kernel = File::options().read(true).write(true).open("/dev/fuse")?;
    let (uid, gid) = (nix::unistd::getuid(), nix::unistd::getgid());
    let mut data = vec![
        format!("fd={},rootmode={:o}", kernel.as_raw_fd(), libc::S_IFDIR),
        format!("user_id={uid},group_id={gid},default_permissions"),
    ];
    data.extend((config.acl == SessionACL::All).then(|| "allow_other".to_owned()));
    // The default of 512 is refused on a device with larger sectors.
    data.extend((options.blkdev).then(|| format!("blksize={BLOCK_BYTES}")));
    data.extend_from_slice(labels);
    let kind = match options.blkdev {
        true => "fuseblk.qosfs",
        false => "fuse.qosfs",
    };
    let (MountFlags(flags), data) = (flags_of(options), data.join(","));
    nix::mount::mount(Some(source), directory, Some(kind), flags, Some(&*data))
        .map_err(|errno| explained(errno, options.blkdev, labels))?;
    let session = Session::from_fd(adapter, kernel.into(), config.acl, config);
    Ok(session.inspect_err(|_| undo(directory))?)
}

fn explained(errno: Errno, is_blkdev: bool, labels: &[String]) -> anyhow::Error {
    let cause = match errno {
        Errno::EINVAL | Errno::EACCES if !labels.is_empty() => {
            return anyhow!("the kernel refuses {}; see `dmesg`", labels.join(","));
        }
        _ if !is_blkdev => return errno.into(),
        Errno::EPERM => "only the machine's root can mount a block device",
        Errno::ENODEV => "this kernel has no fuseblk",
        Errno::EBUSY => "the kernel does not mount a device that a program has open for writing",
        _ => return errno.into(),
    };
    anyhow!("{cause}; leave out the option `blkdev`")
}

fn by_fusermount<A: Filesystem>(
    adapter: A,
    wanted: NewMount,
    mut config: fuser::Config,
) -> anyhow::Result<Session<A>> {
    let NewMount {
        source,
        directory,
        options,
        labels,
    } = wanted;
    let flags = flags_of(options);
    // fusermount3 may not know the other flags about times, on which only the daemon acts.
    let known = [
        (MsFlags::MS_RDONLY, MountOption::RO),
        (MsFlags::MS_NOATIME, MountOption::NoAtime),
        (MsFlags::MS_NOEXEC, MountOption::NoExec),
        (MsFlags::MS_SYNCHRONOUS, MountOption::Sync),
        (MsFlags::MS_DIRSYNC, MountOption::DirSync),
        (NO_SYMFOLLOW, MountOption::CUSTOM("nosymfollow".to_owned())),
    ];
    let wanted = known
        .into_iter()
        .filter(|(flag, _)| flags.0.contains(*flag));
    let options = &mut config.mount_options;
    options.push(MountOption::FSName(source.to_owned()));
    options.push(MountOption::Subtype("qosfs".to_owned()));
    options.extend(wanted.map(|(_, option)| option));
    options.extend(labels.iter().cloned().map(MountOption::CUSTOM));
    Session::new(adapter, directory, &config)
        .map_err(|error| anyhow!("{}", error.to_string().trim_end()))
}

/// Only root's mounts may have set-id programs and device files.
fn flags_of(options: &MountOptions) -> MountFlags {
    let MountFlags(flags) = options.flags.of_new_mount();
    match geteuid().is_root() {
        true => MountFlags(flags),
        false => MountFlags(flags | MsFlags::MS_NOSUID | MsFlags::MS_NODEV),
    }
}
