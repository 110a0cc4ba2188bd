//! A volume with more metadata than the node cache holds, made once for all tests.

use std::sync::LazyLock;

use super::rig::{DEVICE_BYTES, Rig, classes};
use super::work::{ZEROS, name, new_file};
use crate::backend::{Backend, SetXattr};
use crate::device::{Media, Model, SimulatedDevice, SimulatedOptions};
use crate::fs::Inode;
use crate::throttle::Pass;

const FILES: u64 = 5_000;
/// An xattr this long gives each file about a tree node of its own. A few thousand files then miss
/// the cache as often as a great many plain ones, which would take minutes to make.
const PADDING_BYTES: usize = 14_000;
const NAME: &str = "archive";

static MEDIA: LazyLock<Media> = LazyLock::new(|| {
    let device = SimulatedDevice::new(DEVICE_BYTES);
    let rig = Rig::format(vec![device.clone()], classes("")).unwrap();
    let (fs, pass, archive) = (&rig.fs, &Pass::default(), rig.directory(NAME));
    rig.runtime.block_on(async {
        for number in 0..FILES {
            let file = fs
                .create(pass, &archive, &name(number), &new_file())
                .await
                .unwrap();
            let padding = &ZEROS[..PADDING_BYTES];
            fs.set_xattr(pass, &file, b"user.padding", padding, SetXattr::default())
                .await
                .unwrap();
        }
        fs.store().close().await.unwrap();
    });
    device.media()
});

/// Gives the directory that has the files too.
pub fn rig_with_archive(model: Model, class_file: &str, seed: u64) -> (Rig, Inode) {
    let options = SimulatedOptions {
        model,
        ..SimulatedOptions::default()
    };
    let device = SimulatedDevice::with(MEDIA.clone(), options);
    let rig = Rig::mount(vec![device], classes(class_file), seed).unwrap();
    let pass = Pass::default();
    let archive = rig
        .runtime
        .block_on(rig.fs.lookup(&pass, &rig.root, NAME.as_bytes()));
    (rig, archive.unwrap())
}
