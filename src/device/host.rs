//! The file systems that hold images, which may have less room than sparse images promise.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;

/// Warns of each file system that has less free space than the sparse images among `devices` can
/// still grow by in it.
pub fn warn_of_lack_of_room<'a>(devices: impl IntoIterator<Item = &'a String>) {
    let mut hosts = BTreeMap::<_, (Vec<&str>, u64)>::new();
    for name in devices {
        if let Some(image) = std::fs::metadata(name).ok().filter(|it| it.is_file()) {
            let (images, unwritten_bytes) = hosts.entry(image.dev()).or_default();
            images.push(name);
            let holes = image.len().saturating_sub(image.blocks() * 512);
            *unwritten_bytes = unwritten_bytes.saturating_add(holes);
        }
    }
    for (images, unwritten_bytes) in hosts.into_values() {
        let Ok(host) = nix::sys::statvfs::statvfs(images[0]) else {
            continue;
        };
        let free_bytes = host.blocks_available().saturating_mul(host.fragment_size());
        // A file system with no fixed size reports no blocks.
        if host.blocks() > 0 && free_bytes < unwritten_bytes {
            log::warn!(
                "{} can grow by {} MiB, but the file system there has only {} MiB free; if that \
                 fills, the volume turns read-only, and writes that were not synced are lost",
                images.join(" and "),
                unwritten_bytes >> 20,
                free_bytes >> 20
            );
        }
    }
}

/// What to add to the report of a failed write or flush.
pub fn remedy_for(error: &std::io::Error) -> &'static str {
    match error.raw_os_error() {
        Some(libc::ENOSPC | libc::EDQUOT) => {
            "; what holds the image or thin device is full: make room there, then unmount the \
             volume and mount it again"
        }
        _ => "",
    }
}
