//! Puts a mount into the directory tree.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, anyhow};
use fuser::{MountOption, Session, SessionACL};
use nix::errno::Errno;
use nix::mount::{MntFlags, MsFlags, umount2};

use super::adapter::Adapter;
use super::flags::{Flags, NO_SYMFOLLOW};
use super::options::MountOptions;
use super::server::{Server, threads};
use crate::device::BLOCK_BYTES;

/// The session is ready to run. If it is not going to, call [`undo`].
pub fn attach(server: &Arc<Server>, source: &str) -> anyhow::Result<Session<Adapter>> {
    let mut config = fuser::Config::default();
    config.n_threads = Some(threads());
    if server.owner.uid == 0 || server.options.allow_other {
        config.acl = SessionACL::All;
    }
    config.mount_options = vec![MountOption::DefaultPermissions];
    let labels = labels_in_force(&server.options);
    let session = match by_system_call(server, source, &labels, config.clone()) {
        Err(error) if error.downcast_ref() == Some(&Errno::EPERM) && !server.options.blkdev => {
            by_fusermount(server, source, &labels, config)
        }
        session => session,
    };
    session.with_context(|| format!("cannot mount on {}", server.directory.display()))
}

/// By force, since the kernel would wait for an answer from the daemon of a block device.
/// fuser undoes what fusermount3 has mounted.
pub fn undo(directory: &Path) {
    let flags = MntFlags::MNT_FORCE | MntFlags::MNT_DETACH | MntFlags::UMOUNT_NOFOLLOW;
    let _ = umount2(directory, flags);
}

/// fuser's own call knows neither `fuseblk` nor all of the flags.
fn by_system_call(
    server: &Arc<Server>,
    source: &str,
    labels: &[String],
    config: fuser::Config,
) -> anyhow::Result<Session<Adapter>> {
    let kernel = File::options().read(true).write(true).open("/dev/fuse")?;
    let (uid, gid) = (nix::unistd::getuid(), nix::unistd::getgid());
    let mut data = vec![
        format!("fd={},rootmode={:o}", kernel.as_raw_fd(), libc::S_IFDIR),
        format!("user_id={uid},group_id={gid},default_permissions"),
    ];
    data.extend((config.acl == SessionACL::All).then(|| "allow_other".to_owned()));
    // The default of 512 is refused on a device with larger sectors.
    data.extend((server.options.blkdev).then(|| format!("blksize={BLOCK_BYTES}")));
    data.extend_from_slice(labels);
    let kind = match server.options.blkdev {
        true => "fuseblk.qosfs",
        false => "fuse.qosfs",
    };
    let (Flags(flags), data) = (flags_of(server), data.join(","));
    let directory = &server.directory;
    nix::mount::mount(Some(source), directory, Some(kind), flags, Some(&*data))
        .map_err(|errno| explained(errno, server.options.blkdev, labels))?;
    let session = Session::from_fd(Adapter(server.clone()), kernel.into(), config.acl, config);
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

fn by_fusermount(
    server: &Arc<Server>,
    source: &str,
    labels: &[String],
    mut config: fuser::Config,
) -> anyhow::Result<Session<Adapter>> {
    let flags = flags_of(server);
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
    Session::new(Adapter(server.clone()), &server.directory, &config)
        .map_err(|error| anyhow!("{}", error.to_string().trim_end()))
}

/// Only root's mounts may have set-id programs and device files.
fn flags_of(server: &Server) -> Flags {
    let Flags(flags) = server.options.flags.of_new_mount();
    match server.owner.uid {
        0 => Flags(flags),
        _ => Flags(flags | MsFlags::MS_NOSUID | MsFlags::MS_NODEV),
    }
}

/// Like mount(8), it leaves out the labels for a security module that is not running.
pub fn labels_in_force(options: &MountOptions) -> Vec<String> {
    let is_in_force = |label: &&String| {
        let (module, sign) = match label.starts_with("smack") {
            true => ("Smack", "/sys/fs/smackfs/load"),
            false => ("SELinux", "/sys/fs/selinux/enforce"),
        };
        let is_running = Path::new(sign).exists();
        if !is_running {
            log::warn!("{label} has no effect, since {module} is off");
        }
        is_running
    };
    let labels = options.security_labels.iter();
    labels.filter(is_in_force).cloned().collect()
}
