//! Tells `qosfs umount` how the last flush went, when there is no mount left to ask through.
//!
//! The daemon holds a locked file in memory, named after the mount, and writes the outcome to it
//! before it lets go. Root and the mount's owner can open that file through /proc.
//! While it flushes, the daemon touches the file whenever its devices have got further.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::SystemTime;

use anyhow::bail;
use nix::fcntl::OFlag;
use nix::sys::memfd::{MFdFlags, memfd_create};

use super::mount_table::MountEntry;
use super::own_proc;
use crate::runtime::{MILLISECOND, Nanos, Runtime};
use crate::stats::DeviceReadout;

const DURABLE: &str = "durable";
const PROGRESS_PERIOD: Nanos = 100 * MILLISECOND;

fn file_name(device_number: &str) -> String {
    format!("qosfs-outcome-{device_number}")
}

pub struct Announcer(File);

impl Announcer {
    pub fn new(device_number: &str) -> io::Result<Self> {
        let name = file_name(device_number);
        let file = File::from(memfd_create(&*name, MFdFlags::MFD_CLOEXEC)?);
        file.lock()?;
        Ok(Self(file))
    }

    pub async fn showing_progress<T>(
        &self,
        runtime: &Runtime,
        devices: impl Fn() -> Vec<DeviceReadout>,
        flush: impl Future<Output = T>,
    ) -> T {
        let show = async {
            let mut shown_bytes = None;
            loop {
                let devices = devices();
                let bytes = devices.iter().map(|it| it.read_bytes + it.write_bytes);
                let bytes = Some(bytes.sum::<u64>());
                if bytes != shown_bytes && devices.iter().all(|it| it.stalled_seconds == 0.0) {
                    // A listener that misses this only stops waiting sooner.
                    drop(self.0.set_modified(SystemTime::now()));
                    shown_bytes = bytes;
                }
                runtime.sleep(PROGRESS_PERIOD).await;
            }
        };
        futures_lite::future::or(flush, show).await
    }

    pub fn announce(&self, outcome: &anyhow::Result<()>) {
        let written = match outcome {
            Ok(()) => write!(&self.0, "{DURABLE}"),
            Err(error) => write!(&self.0, "{error:#}"),
        };
        if let Err(error) = written.and(self.0.unlock()) {
            log::warn!("cannot pass on the outcome of the unmount: {error}");
        }
    }
}

/// Holds several files if the daemon of an earlier mount with the same number is still flushing.
pub struct Listener(Vec<File>);

impl Listener {
    /// Finds nothing if the daemon is dead, or in a pid namespace that cannot be seen from here.
    pub fn find(mount: &MountEntry) -> Self {
        Self::find_by(&mount.device_number, mount.owner_uid)
    }

    fn find_by(device_number: &str, owner_uid: u32) -> Self {
        let name = PathBuf::from(format!("/memfd:{} (deleted)", file_name(device_number)));
        let is_owners = |pid: &i32| {
            let process = own_proc::open(&pid.to_string(), OFlag::O_PATH);
            (process.and_then(|it| it.metadata())).is_ok_and(|it| it.uid() == owner_uid)
        };
        let processes = own_proc::numbers_in(".").unwrap_or_default().into_iter();
        let files = (processes.filter(is_owners))
            .flat_map(own_proc::descriptors_of)
            .filter(|descriptor| own_proc::target_of(descriptor).as_ref() == Some(&name))
            .filter_map(|descriptor| own_proc::open(&descriptor, OFlag::O_RDONLY).ok());
        Self(files.collect())
    }

    pub fn has_found_daemon(&self) -> bool {
        !self.0.is_empty()
    }

    /// Differs from one call to the next if the flush has got further.
    pub fn progress(&self) -> Vec<SystemTime> {
        let touched = |file: &File| file.metadata().ok()?.modified().ok();
        self.0.iter().filter_map(touched).collect()
    }

    pub fn wait(&self) -> anyhow::Result<()> {
        for file in &self.0 {
            file.lock_shared()?;
            match &*io::read_to_string(file)? {
                DURABLE => {}
                "" => bail!("the daemon died before its last flush ended; see the system log"),
                failure => bail!("{failure}"),
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn heard(name: &str, outcome: Option<anyhow::Result<()>>) -> Result<(), String> {
        let number = format!("{name}:{}", std::process::id());
        let announcer = Announcer::new(&number).unwrap();
        let listener = Listener::find_by(&number, nix::unistd::geteuid().as_raw());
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
