//! A full volume, as `df`, `du` and the stats show it and as programs find it.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};

use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::statvfs::statvfs;

use crate::harness::{MIB, Mapping, Mount, Tenant, Volume, aligned, pattern};

const PAGE: usize = 4096;

fn create(mount: &Mount, name: &str) -> File {
    File::create_new(mount.path(name)).unwrap()
}

/// The size and what is available, in bytes.
fn df(mount: &Mount) -> (u64, u64) {
    let shown = statvfs(mount.dir()).unwrap();
    let in_bytes = |blocks| blocks * shown.fragment_size();
    (in_bytes(shown.blocks()), in_bytes(shown.blocks_available()))
}

fn preallocate(file: &File, len: u64) {
    fallocate(file, FallocateFlags::empty(), 0, len as i64).unwrap();
}

#[test]
fn what_df_shows_can_be_preallocated_and_the_stats_then_agree_with_it() {
    let volume = Volume::new();
    let mount = volume.mount();
    let (size, available) = df(&mount);
    preallocate(&create(&mount, "all"), available);
    assert_eq!(df(&mount), (size, 0));
    let stats = mount.stats();
    assert_eq!(stats["space"]["used_bytes"], size);
    assert_eq!(stats["space"]["available_bytes"], 0);
    let device = &stats["devices"][0];
    assert_eq!(device["used_bytes"], device["size_bytes"]);
    let metrics = fs::read_to_string(mount.path(".qosfs/metrics")).unwrap();
    let is_used = |line: &&str| line.starts_with("qosfs_space_used_bytes{");
    let used = metrics.lines().find(is_used).unwrap().rsplit(' ').next();
    assert_eq!(used.unwrap().parse(), Ok(size as f64));
}

#[test]
fn a_file_on_a_full_volume_takes_direct_and_mapped_writes_in_random_order() {
    let (volume, len) = (Volume::new(), 16 * MIB);
    let mount = volume.mount();
    let file = create(&mount, "file");
    preallocate(&file, len as u64);
    let ballast = create(&mount, "ballast");
    let (_, available) = df(&mount);
    ballast
        .write_all_at(&vec![0; available as usize], 0)
        .unwrap();
    assert_eq!(df(&mount).1, 0);

    let mut offsets: Vec<_> = (0..len).step_by(PAGE).collect();
    fastrand::Rng::with_seed(0).shuffle(&mut offsets);
    let direct = (File::options().write(true))
        .custom_flags(libc::O_DIRECT)
        .open(mount.path("file"))
        .unwrap();
    let (page, data) = (aligned(PAGE), pattern(len));
    for offset in &offsets {
        direct.write_all_at(&page, *offset as u64).unwrap();
    }
    Tenant::run("mapper", || {
        let file = (File::options().read(true).write(true))
            .open(mount.path("file"))
            .unwrap();
        let mapping = Mapping::of(&file);
        for offset in offsets {
            mapping.0[offset..][..PAGE].copy_from_slice(&data[offset..][..PAGE]);
        }
        file.sync_all().unwrap();
    });
    drop((file, direct, ballast));
    mount.unmount();
    volume.check();
    assert!(fs::read(volume.mount().path("file")).unwrap() == data);
}

#[test]
fn du_counts_a_rewritten_part_of_a_sparse_file_once() {
    let volume = Volume::new();
    let mount = volume.mount();
    let (file, data) = (create(&mount, "sparse"), pattern(MIB / 2));
    file.set_len(16 * MIB as u64).unwrap();
    let allocated_bytes = || file.metadata().unwrap().blocks() as usize * 512;
    for _ in 0..2 {
        file.write_all_at(&data, MIB as u64).unwrap();
        assert_eq!(allocated_bytes(), data.len());
        file.sync_all().unwrap();
        assert_eq!(allocated_bytes(), data.len());
    }
}
