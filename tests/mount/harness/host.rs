//! A device that can be stopped: an image that lies in another mount.

use super::{Mount, Run, Volume, qosfs};

/// So tight that writing a block outlasts every test.
const NO_WRITES: &str = "class.default = { limit_write = '1B/s' }";

/// The volume that holds the image.
pub struct Host<'a> {
    mount: Mount<'a>,
}

impl<'a> Host<'a> {
    pub fn on(volume: &'a Volume) -> Self {
        let mount = volume.mount();
        Self { mount }
    }

    pub fn guest(&self) -> Volume {
        let mut guest = Volume::without_image();
        guest.image = self.mount.path("guest.img");
        qosfs("mkfs").arg("--size=64M").arg(&guest.image).succeeds();
        guest
    }

    pub fn stop_writes(&self) {
        self.mount.reload(NO_WRITES);
    }

    pub fn resume_writes(&self) {
        self.mount.reload("");
    }

    pub fn holds_a_write(&self) -> bool {
        self.mount.counter("default", "queued") > 0
    }
}
