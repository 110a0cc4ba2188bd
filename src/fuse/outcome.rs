//! Tells `qosfs umount` how the last flush went, when there is no mount left to ask through.
//!
//! The daemon holds a locked file in memory, named after the mount, and writes the outcome to it
//! before it lets go. Root and the mount's owner can open that file through /proc.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::bail;
use nix::sys::memfd::{MFdFlags, memfd_create};

use super::mount_table::MountEntry;

const DURABLE: &str = "durable";

fn file_name(mount: &MountEntry) -> String {
    format!("qosfs-outcome-{}", mount.device_number)
}

pub struct Announcer(File);

impl Announcer {
    pub fn new(mount: &MountEntry) -> io::Result<Self> {
        let file = File::from(memfd_create(&*file_name(mount), MFdFlags::MFD_CLOEXEC)?);
        file.lock()?;
        Ok(Self(file))
    }

    pub fn announce(mut self, outcome: &anyhow::Result<()>) {
        let written = match outcome {
            Ok(()) => write!(self.0, "{DURABLE}"),
            Err(error) => write!(self.0, "{error:#}"),
        };
        if let Err(error) = written {
            log::warn!("cannot pass on the outcome of the unmount: {error}");
        }
    }
}

/// Holds several files if the daemon of an earlier mount with the same number is still flushing.
pub struct Listener(Vec<File>);

impl Listener {
    /// Finds nothing if the daemon is dead, or in another pid namespace.
    pub fn find(mount: &MountEntry) -> Self {
        let link = PathBuf::from(format!("/memfd:{} (deleted)", file_name(mount)));
        let is_owners =
            |path: &PathBuf| path.metadata().is_ok_and(|it| it.uid() == mount.owner_uid);
        let files = children(Path::new("/proc"))
            .filter(|process| process.file_name().is_some_and(is_number))
            .filter(is_owners)
            .flat_map(|process| children(&process.join("fd")))
            .filter(|descriptor| descriptor.read_link().is_ok_and(|target| target == link))
            .filter_map(|descriptor| File::open(descriptor).ok());
        Self(files.collect())
    }

    pub fn wait(self) -> anyhow::Result<()> {
        for file in self.0 {
            file.lock_shared()?;
            match &*io::read_to_string(&file)? {
                DURABLE => {}
                "" => bail!("the daemon died before its last flush ended; see the system log"),
                failure => bail!("{failure}"),
            }
        }
        Ok(())
    }
}

fn is_number(name: &std::ffi::OsStr) -> bool {
    name.as_encoded_bytes().iter().all(u8::is_ascii_digit)
}

/// Processes come and go, so what cannot be listed is passed over.
fn children(directory: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let entries = directory.read_dir().into_iter().flatten().flatten();
    entries.map(|entry| entry.path())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn heard(name: &str, outcome: Option<anyhow::Result<()>>) -> Result<(), String> {
        let mount = MountEntry {
            directory: PathBuf::new(),
            source: "".into(),
            device_number: format!("{name}:{}", std::process::id()),
            owner_uid: nix::unistd::geteuid().as_raw(),
        };
        let announcer = Announcer::new(&mount).unwrap();
        let listener = Listener::find(&mount);
        match outcome {
            Some(outcome) => announcer.announce(&outcome),
            None => drop(announcer),
        }
        listener.wait().map_err(|error| error.to_string())
    }

    #[test]
    fn only_a_flush_that_ended_well_is_heard_as_success() {
        assert_eq!(heard("well", Some(Ok(()))), Ok(()));
        let failure = Err(anyhow::anyhow!("no medium"));
        assert_eq!(heard("badly", Some(failure)), Err("no medium".into()));
        assert!(heard("never", None).unwrap_err().contains("died"));
    }
}
