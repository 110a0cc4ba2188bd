//! A block device over a volume's image. Only root can make one.

use super::{Run, Volume, command};

/// Holds the device's path. Dropping it detaches the device.
pub struct LoopDevice(pub String);

impl LoopDevice {
    pub fn over(volume: &Volume, options: &[&str]) -> Self {
        let mut losetup = command("losetup");
        losetup
            .args(["--find", "--show"])
            .args(options)
            .arg(&volume.image);
        Self(losetup.succeeds().trim().to_owned())
    }

    /// A mount point for the device.
    pub fn volume(&self) -> Volume {
        let mut volume = Volume::without_image();
        volume.image = self.0.clone().into();
        volume
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        let _ = command("losetup").args(["--detach", &self.0]).outcome();
    }
}
